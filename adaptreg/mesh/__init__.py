"""Named parts of a mesh, its geometry, refinement, and transfer between meshes."""
