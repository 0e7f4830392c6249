"""The rig: its samples, the one path by which it is written to, and the journal."""
