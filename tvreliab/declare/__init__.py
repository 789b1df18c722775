"""What users write: variables, processes, time and limit states."""
