"""The value of a design, and the search for the best one.

`inputs` checks the user's ranges and costs. `valuation` turns a model and its costs into a function
of the design, from one `measure` of failure for each group of limit states; `measure_kinds`,
`largest_rate` and `fatigue` say what those measure. `design_study` adds the limits and serves the
optimiser, which `optimum` runs. `cost_result` makes the result, with `cost_diagnostics`.
"""
