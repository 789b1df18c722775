"""From a PyMC model to a numeric problem in standard normal space."""
