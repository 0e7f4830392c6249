"""Holds the columns and the order of the rows against what the data shows."""
