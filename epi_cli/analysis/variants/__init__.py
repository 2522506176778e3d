"""Competing variants: how much faster each grows, and when it takes over."""
