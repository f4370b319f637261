"""Nonlinear diffusion: laws, forms and the energy-gap bound."""
