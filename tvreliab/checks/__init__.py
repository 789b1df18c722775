"""Checks on options, on a model's numbers and on the premises of a method."""
