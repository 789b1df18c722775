"""The user's own Python functions, such as a finite-element model, which `tv.external` declares.

`function.py` calls one and checks what it returns. `session.py` counts and caches the calls of one
analysis, and `differences.py` gives derivatives. `surrogate.py` and `classifier.py` are cheap
approximations; the package `surrogates` decides where to train them and when to trust them.
"""
