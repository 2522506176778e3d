"""Setting scenarios against each other, and finding what drives their outcomes."""
