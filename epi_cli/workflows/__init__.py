"""One module per command: from a config, through the engines, to a run folder."""
