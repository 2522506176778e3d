"""Going on beyond the data: `predict`, with its backtests and hub files."""
