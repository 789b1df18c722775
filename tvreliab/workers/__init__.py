"""Work that is handed to an executor, with results that do not depend on the executor.

`pool.py` is the way in. Nothing here may import PyMC or PyTensor: a worker that only calls a user's
function must start quickly.
"""
