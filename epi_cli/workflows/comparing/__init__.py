"""Several models' forecasts: combining them, and scoring them side by side."""
