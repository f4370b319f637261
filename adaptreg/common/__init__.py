"""Errors, MPI, compilation, paths and Ctrl-C. Nothing here knows a mesh."""
