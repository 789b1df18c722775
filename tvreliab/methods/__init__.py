"""From a problem and a question to an estimate: the choice of a method, and what surrounds it."""
