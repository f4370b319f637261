"""Spaces, forms, users' data, boundary conditions and projections."""
