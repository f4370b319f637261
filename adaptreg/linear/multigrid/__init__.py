"""Geometric multigrid on locally refined meshes."""
