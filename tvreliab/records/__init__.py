"""Measured records, read from the files that people save."""
