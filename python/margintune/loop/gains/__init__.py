"""From models to gains: operating points, proposals, the verdict and the schedule."""
