"""Named parts of a mesh, data on them, reading, marking, refinement and transfer."""
