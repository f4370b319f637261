"""A copy of a result that holds no mesh, and so no MPI communicator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from zlib import crc32

from mpi4py import MPI

import numpy as np

from adaptreg.balance import Balance
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import gather_rows
from adaptreg.control.components import QuantityEstimate, Row
from adaptreg.io.schema import Bundle
from adaptreg.io.serialize import deserialize, serialize
from adaptreg.result import Probe, Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PackedResult:
    """A copy of a `Result` without its mesh, which `pack` makes.

    It prints like the result, and can be pickled on rank 0. `converged`, `time`, `history`,
    `quantities`, `balance` and `probes` are those of the result.

    Attributes:
        bound: The bound of the result's estimate.
        guaranteed: Whether that bound is guaranteed.
        points: The nodes of the solution, with the shape (n, dim). Only rank 0 has any rows.
        u: The values of the solution at these nodes, with the shape (n,).
    """

    bound: float
    guaranteed: bool
    converged: bool
    time: float | None
    history: Sequence[Row]
    quantities: Mapping[str, QuantityEstimate]
    balance: Balance | None
    probes: Mapping[str, Probe]
    points: np.ndarray
    u: np.ndarray
    _texts: tuple[str, str]
    _bundle: Bundle

    def unpack(self, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
        """The whole result again, as `load` would give it. Rank 0 must be the one that has packed.

        Raises:
            InputError: If the ranks of `comm` have packed different results.

        Note:
            Collective.
        """
        if len(set(comm.allgather(crc32(self.u.tobytes()) if len(self.u) else None)) - {None}) > 1:
            raise InputError(
                "unpack: the ranks have packed different results. Pass the communicator of the "
                "result's mesh, such as MPI.COMM_SELF."
            )
        return deserialize(Bundle(comm.bcast(self._bundle.index), self._bundle.arrays), comm)

    def __repr__(self) -> str:
        return self._texts[0]

    def __str__(self) -> str:
        return self._texts[1]


def pack(result: Result) -> PackedResult:
    """A light copy of a result, for a study that keeps hundreds. It holds no MPI communicator.

    Note:
        Collective. Rank 0 keeps the arrays.
    """
    if not isinstance(result, Result):
        raise InputError(f"result must be a Result, not {type(result).__name__}.")
    space, mesh = result.u.function_space, result.domain.mesh
    owned = space.dofmap.index_map.size_local
    return PackedResult(
        bound=result.estimate.bound,
        guaranteed=result.estimate.guaranteed,
        converged=result.converged,
        time=result.time,
        history=result.history,
        quantities=result.quantities,
        balance=result.balance,
        probes=result.probes,
        points=gather_rows(
            mesh.comm, space.tabulate_dof_coordinates()[:owned, : mesh.topology.dim]
        ),
        u=gather_rows(mesh.comm, result.u.x.array[:owned]),
        _texts=(repr(result), str(result)),
        _bundle=serialize(result, mesh.comm),
    )
