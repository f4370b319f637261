"""A run in time, whatever its equation: its meshes, its budget, and going on from a file."""
