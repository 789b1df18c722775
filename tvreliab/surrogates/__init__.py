"""Analyses of a costly external function, with cheap approximations of it.

`costly.py` is the way in. It trains and tests surrogates (`training.py`), at states that
`experimental_design.py` chooses. If they fail their tests, the real functions are sampled instead
(`handover.py`), over a period with the help of a classifier (`screening.py`). `accuracy.py` puts
the surrogates' errors into the result.
"""
