"""The matrix of a linearized step, from its entries on the edges."""

import numpy as np
from petsc4py import PETSc

from adaptreg.linear.solver import Method, Solver
from adaptreg.parallel import global_indices
from adaptreg.richards.network import Network

_REDUCTION = 1e-9


class Jacobian:
    """One matrix and its solver for all steps on a network. All methods are collective."""

    def __init__(self, network: Network, method: Method) -> None:
        self._network, space = network, network.space
        numbers = global_indices(space.index_map).astype(PETSc.IntType)
        (first, second), own = numbers[network.edges.nodes.T], numbers[: space.owned]
        sizes = space.owned, space.index_map.size_global
        self._matrix = PETSc.Mat().create(space.cells.comm)
        self._matrix.setSizes((sizes, sizes))
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            np.concatenate([first, first, second, second, own]),
            np.concatenate([first, second, first, second, own]),
        )
        if method.solver == "auto" and not method.guard.is_mixed:
            # Fronts and gravity defeat multigrid's smoothers, so it runs only on request.
            method = Method("direct", method.guard, symmetric=False)
        self.solver = Solver(method, space, self._matrix, np.zeros(0, dtype=np.int32))

    def solve(self, slopes: np.ndarray, diagonal: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Solve at all local nodes. `slopes` (2, edges) are the flows' derivatives at both ends."""
        network, owned = self._network, self._network.space.owned
        entries = (slopes * network.transmissibilities).ravel()
        self._matrix.setValuesCOO(np.concatenate([entries, -entries, diagonal[:owned]]))
        return network.with_ghosts(self.solver.tightly(load[:owned], _REDUCTION))

    def release(self) -> None:
        """Free the matrix and its factors."""
        self.solver.destroy()
        self._matrix.destroy()
