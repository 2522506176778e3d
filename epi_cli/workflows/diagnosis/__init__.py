"""Judging and comparing fits: `diagnose`, with simulation-based calibration."""
