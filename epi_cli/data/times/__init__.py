"""Reading a table's times: dates, and labels of weeks, months and years."""
