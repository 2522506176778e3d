"""Running one config many times: `sweep`."""
