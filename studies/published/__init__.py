"""Each study's published numbers, and ours from its runs."""
