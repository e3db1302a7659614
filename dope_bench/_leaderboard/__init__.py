"""What runs show: statistics, tables, the page and the regression gate."""
