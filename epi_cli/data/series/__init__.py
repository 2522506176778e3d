"""From the rows of a table to series of observations."""
