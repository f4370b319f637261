"""PETSc options that apply to one solver, and never stay in PETSc's global table."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any
from adaptreg.linear.multigrid.csr import CsrRows

# The side of the grid that options are tried on, which gives algebraic multigrid several levels.
_TRIAL_SIDE = 48


class PetscOptions:
    """Options by name. Inner solvers read theirs late, so solves too need them `applied`."""

    def __init__(self, values: Mapping[str, Any], prefix: str = "adaptreg_inner_") -> None:
        self.values, self._prefix = dict(values), prefix

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the options where PETSc finds them, for the duration of the block."""
        table = PETSc.Options(self._prefix)
        try:
            for name, value in self.values.items():
                table[name] = value
            yield
        finally:
            for name in self.values:
                del table[name]

    def unread(self, comm: MPI.Comm) -> list[str]:
        """The names that no rank has read since they were `applied`. Collective."""
        # Unlike the table's other methods, `used` ignores its prefix.
        used = PETSc.Options().used
        return [name for name in self.values if not global_any(comm, used(self._prefix + name))]

    def create(self, matrix: PETSc.Mat) -> PETSc.KSP:
        """A solver with these options, which must be `applied`. Collective."""
        ksp = PETSc.KSP().create(matrix.comm)
        try:
            ksp.setOptionsPrefix(self._prefix)
            ksp.setOperators(matrix)
            ksp.setFromOptions()
        except PETSc.Error:
            ksp.destroy()
            raise
        return ksp


def parse_options(
    comm: MPI.Comm, given: Mapping[Any, Any], *, symmetric: bool = True
) -> PetscOptions:
    """The user's options, tried on a small Laplacian. Collective.

    Without a `ksp_type` the method is CG, or FGMRES unless both the matrix and the preconditioner
    are `symmetric`.
    """
    values: dict[str, Any] = {}
    for name, value in given.items():
        if not isinstance(name, str) or not name.lstrip("-").replace("_", "").isalnum():
            raise InputError(f"linear_solver: {name!r} is not the name of a PETSc option.")
        if not isinstance(value, str | Real | None):
            raise InputError(
                f"linear_solver: {name} must be a string, a number or None, not {value!r}."
            )
        values[name.lstrip("-")] = value
    options = PetscOptions({"ksp_type": "cg" if symmetric else "fgmres"} | values, "adaptreg_")
    try:
        unused, preserves_symmetry = _trial_solve(comm, options)
    except PETSc.Error as error:
        raise InputError(
            f"linear_solver: PETSc refuses {dict(given)}: {petsc_message(error)}"
        ) from error
    if unused:
        raise InputError(
            f"linear_solver: PETSc does not use {', '.join(unused)} with these settings. Check the "
            "spelling, and that it belongs to this ksp_type and pc_type."
        )
    if not preserves_symmetry and "ksp_type" not in values:
        options.values["ksp_type"] = "fgmres"
    return options


def petsc_message(error: PETSc.Error) -> str:
    """The last line of PETSc's message, which follows its call stack."""
    return str(error).splitlines()[-1].partition("] ")[2] or str(error)


def _trial_solve(comm: MPI.Comm, options: PetscOptions) -> tuple[list[str], bool]:
    """The names that no rank has read, and whether the preconditioner is symmetric."""
    with ExitStack() as stack:

        def managed(made: Any) -> Any:
            stack.callback(made.destroy)
            return made

        stack.enter_context(options.applied())
        matrix = managed(_laplacian(comm))
        ksp = managed(options.create(matrix))
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
        x, y, image = (managed(matrix.createVecRight()) for _ in range(3))
        x.array[:], y.array[:] = np.random.default_rng(comm.rank).random((2, x.local_size))
        products = []
        for first, second in ((x, y), (y, x)):
            ksp.getPC().apply(first, image)
            products.append(image.dot(second))
        unused = options.unread(comm)
    return unused, bool(np.isclose(products[0], products[1], rtol=1e-10, atol=0))


def _laplacian(comm: MPI.Comm) -> PETSc.Mat:
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=2 * (_TRIAL_SIDE,))
    first, last = (_TRIAL_SIDE**2 * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    rows = sparse.kronsum(line, line, format="csr")[first:last]
    return CsrRows(rows.indptr, rows.indices, rows.data).as_petsc(comm, last - first)
