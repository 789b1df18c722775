"""Path sampling: the probability of first passage from whole histories of the loads.

Start with `estimator.py`, which gives the formula, and `first_passage.py`, which runs it.

| job | files |
|---|---|
| build histories | `timing`, `plan`, `histories` |
| read them | `counting`, `failure_times` |
| choose and judge the grid of times | `grid` |
| the total of a period | `anchors`, `seeds`, `estimator`, `thinning`, `first_passage` |
| each step of a period | `by_step`, `steps`, `step_*`, `critical_r`, `strata`, `early` |
| plain simulation | `plain`, `free`, `simulate` |
| other uses of anchored histories | `failing`, `shared` |
"""
