"""The likelihood itself: its value at a point, its maximum under a filter, and its profile."""
