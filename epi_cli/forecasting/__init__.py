"""From the draws of a fit to forecasts and nowcasts, with their tables and scores."""
