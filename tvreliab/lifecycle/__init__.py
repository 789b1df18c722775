"""Lifetimes, renewals, costs, optimal designs and partial factors (Rackwitz 2000).

A life is the time T to the first failure, and its cumulative hazard is H(t) = -ln P(T > t). R
stands for the variables that do not change in time, so one value of R is one structure. The modules
fall into four groups:

- A distribution of T and what follows from it: `lifetime`, `distributions`, `renewal`, and for
  files `fitted`, `transforms` and `recipes`.
- A model's life from sampled histories: `sampled_life`, which runs `rare_stage` and `free_stage`,
  gathers their results in `life_table`, and makes a distribution of them in `hazards`.
- A model's life by the outcrossing formula: `ageing`, with `r_sample`, `lives`,
  `formula_refinement` and `formula_table`. `clumps` and `clump_correction` mend its bias.
- The numerical parts of a decision: `designs`, `economy`, `first_order`, `tangents`, `horizon`,
  `rate_scope`, `optimiser` and `marginals`. `decisions/` puts them together.
"""
