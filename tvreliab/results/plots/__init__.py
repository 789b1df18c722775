"""Plots that need a result alone. Matplotlib is imported only when one is drawn.

Each plot is a function of (result, ax, *its options), which a result lists by name in `_plots`.
Colours, line widths and opacities are written where they are used, beside Matplotlib's keyword.
"""
