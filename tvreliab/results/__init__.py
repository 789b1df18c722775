"""What an analysis returns, and how it is shown. No result can be changed.

The fields of the result types are stored in files under their names; see `storage/schema.py`.
"""
