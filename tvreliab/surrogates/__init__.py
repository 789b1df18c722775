"""Analyses of a costly external function, with cheap approximations of it."""
