"""Create PETSc matrices from lists of entries, and read their diagonals."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


def coo_matrix(
    comm: MPI.Comm, size: tuple[int, int | None], rows: np.ndarray, columns: np.ndarray
) -> PETSc.Mat:
    """A square matrix with this sparsity pattern, to be filled by `setValuesCOO`. Collective.

    Args:
        comm: The communicator.
        size: The number of owned rows, and that of all rows or None.
        rows: The global row of each entry. Entries may repeat, and negative indices are skipped.
        columns: The global column of each entry.
    """
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes((size, size))
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(a.astype(PETSc.IntType, copy=False) for a in (rows, columns)))
    return matrix


def diagonal_of(matrix: PETSc.Mat) -> np.ndarray:
    """A copy of the owned part of the diagonal. Collective."""
    vector = matrix.getDiagonal()
    diagonal = vector.array_r.copy()
    vector.destroy()
    return diagonal
