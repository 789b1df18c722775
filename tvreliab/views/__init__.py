"""Plots that need the model, and the report. `figures/` computes what these modules draw."""
