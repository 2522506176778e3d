"""What every command needs: its job, the summary of its paths, and earlier runs."""
