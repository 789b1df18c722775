"""The value of a design, and the search for the best one.

`inputs` checks the user's ranges and costs. `valuation` turns a model and its costs into a function
of the design, from one `measure` of failure for each group of limit states; `measure_kinds`,
`largest_rate` and `fatigue` say what those measure. `design_study` adds the limits, serves the
optimiser, and makes the result, whose warnings about the costs come from `cost_diagnostics`.
"""
