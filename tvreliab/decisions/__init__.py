"""The value of a design, and the search for the best one."""
