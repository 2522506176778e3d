"""From a config, through the engines, to a run folder. Grouped by what a user does."""
