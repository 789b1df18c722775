"""The posterior over R: a map from normal space that nearly gives it, and the exact weight."""
