"""One analysis over a grid of `pm.Data` values."""
