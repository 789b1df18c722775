"""Load histories and the exact first-passage estimator."""
