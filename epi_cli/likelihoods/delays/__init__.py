"""Computing `delayed(...)`: from a path's flows to the events that follow them."""
