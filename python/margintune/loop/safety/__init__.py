"""Whether a test may start, how large it may be, and when it must stop."""
