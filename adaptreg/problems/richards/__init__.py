"""Richards' equation: a monotone scheme on the mesh's edges, its estimators and its balance."""
