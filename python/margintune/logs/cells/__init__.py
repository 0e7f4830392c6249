"""A table's cells, and the numbers and dates that they hold."""
