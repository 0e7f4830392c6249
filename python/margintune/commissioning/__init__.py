"""First contact with a rig: suggesting a configuration, and trying one without writing."""
