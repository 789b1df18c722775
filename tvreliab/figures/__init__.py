"""What plots and reports show of a model, worked out from its graph."""
