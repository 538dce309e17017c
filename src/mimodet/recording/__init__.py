"""Recording NumPy code for one vector, and replaying it on lanes."""
