"""Laws on cells: their fluxes, tangents and duality gaps."""
