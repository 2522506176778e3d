"""When rows are for: dates, labels of weeks and months, and reporting intervals."""
