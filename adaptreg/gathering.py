"""Bring arrays to rank 0."""

from mpi4py import MPI

import numpy as np


def joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """On rank 0 the `rows` of all ranks, in their order, and on the others none. Collective."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])
