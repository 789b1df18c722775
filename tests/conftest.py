import gc

from hypothesis import settings

gc.set_threshold(50_000)  # at the default, collecting among PyTensor's graphs takes 7% of the run

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
