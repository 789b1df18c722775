"""Plots that need the model, and the report."""
