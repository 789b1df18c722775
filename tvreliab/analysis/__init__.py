"""The entry points: they check options, choose a method, and name what it found."""
