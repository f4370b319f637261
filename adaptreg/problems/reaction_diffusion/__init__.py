"""Reaction, diffusion and drift that depend on the solution."""
