"""The algebraic error of an inexact Newton step, as a flux and as two-sided bounds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from adaptreg.diffusion.energy import Energy
from adaptreg.diffusion.materials import inverted
from adaptreg.diffusion.newton import Newton, System
from adaptreg.domain.lagrange import Lagrange
from adaptreg.equilibration.lifting import Lifting
from adaptreg.linear.look_ahead import Approximation, Remainder
from adaptreg.parallel import total


@dataclass(frozen=True)
class Solved:
    """A solution of the linear system.

    Attributes:
        direction: Its owned unknowns.
        balanced: The modes of a Galerkin-orthogonal field near its linearized flux, or None if
            that flux is one itself.
        bounds: Its algebraic error, or None after a direct solve.
    """

    direction: np.ndarray
    balanced: np.ndarray | None = None
    bounds: Approximation | None = None


class Algebra:
    """The linear solves of one mesh. All methods are collective."""

    def __init__(self, space: Lagrange, energy: Energy, newton: Newton) -> None:
        self._space, self._energy, self._newton = space, energy, newton
        self._lifting: Lifting | None = None

    def solutions(self, system: System, tolerance: Callable[[float], float]) -> Iterator[Solved]:
        """Ever better solutions, each within the `tolerance` of that moment if it can be."""
        if not self._energy.is_constant:
            self.release()
        newton, start = self._newton, None
        while found := newton.solver.approach(
            system.load, lambda residual: self._lift(system, residual), tolerance, start
        ):
            balanced = newton.flux(system, found.ahead) + found.remainder.field
            yield Solved(found.values, balanced, found)
            if found.is_last:
                return
            start = found.ahead
        yield Solved(newton.solver.exactly(system.load))

    def release(self) -> None:
        """Free the lifting."""
        if self._lifting is not None:
            self._lifting.destroy()
        self._lifting = None

    def _lift(self, system: System, residual: np.ndarray) -> Remainder:
        if self._lifting is None:
            with np.errstate(all="ignore"):
                self._softness = inverted(system.tangents)
            self._lifting = Lifting(self._space, self._newton.held, self._softness)
        field = self._lifting(residual)
        squares = self._energy.dual_squares(system.u, field, self._softness)
        return Remainder(field, total(self._space.cells.comm, squares) ** 0.5)
