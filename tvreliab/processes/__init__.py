"""Processes: what the engines may ask of one (`base.py`), and a class for each kind (`kinds/`)."""
