"""Forecasts in the format of forecast hubs, and within a hub's rules."""
