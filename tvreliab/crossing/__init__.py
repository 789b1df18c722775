"""Outcrossing rates, their integral over time, and the nesting over R."""
