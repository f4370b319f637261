"""Nonlinear diffusion, with a bound on the energy error."""
