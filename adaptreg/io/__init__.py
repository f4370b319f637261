"""Mesh files, and saved results."""
