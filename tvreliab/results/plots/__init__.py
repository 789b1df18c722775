"""Plots that need a result alone. Matplotlib is imported only when one is drawn."""
