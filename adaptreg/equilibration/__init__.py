"""Equilibrated Raviart–Thomas fluxes from vertex patches."""
