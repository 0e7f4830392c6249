"""Which column or tag is which signal."""
