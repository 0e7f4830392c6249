"""From each signal's own times to samples in order on one time axis."""
