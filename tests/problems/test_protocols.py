"""Problems from outside the package, which the drivers know through the protocols alone.

Both live on piecewise constant functions, and use none of the package's spaces or estimators.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import adaptreg as ar
from adaptreg.control.components import ErrorComponents, StepEstimate
from adaptreg.control.loop import NonlinearSolveTarget
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import cells_of
from adaptreg.problems.base import (
    Capabilities,
    StationaryDiscretization,
    TransientDiscretization,
    TransientProblem,
)
from adaptreg.result import Snapshot, estimate_of

import oracles
from meshes import WORLD

pytestmark = pytest.mark.ranks
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(13)


def line(cells):
    return ar.Domain(mesh.create_unit_interval(WORLD, cells))


def cellwise(domain, values):
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def root_of_sum(squares):
    return WORLD.allreduce(np.sum(squares)) ** 0.5


class Cubic:
    """u + u³ = f, with u = x⁴. The slope is at least 1, so ‖u − u_h‖ ≤ ‖f − u_h − u_h³‖."""

    _capabilities = Capabilities(schemes=(ar.schemes.Newton,))

    def __init__(self, domain):
        self.domain = domain

    def _discretize(self, context, transfer):
        return CubicOnMesh(transfer.domain if transfer else self.domain)

    def _estimate(self, u, context, transfer):
        discretization = self._discretize(context, transfer)
        discretization.set_initial_guess(u)
        return discretization.output(discretization.iterate(discretization.guess))[2]


@dataclass(frozen=True)
class CubicIterate:
    discretization: "CubicOnMesh"
    values: np.ndarray
    error_bound: ErrorBound
    errors: ErrorComponents
    epsilon: float = 0.0


class CubicOnMesh(StationaryDiscretization):
    is_regularized = False

    def __init__(self, domain):
        self.domain, self.cells = domain, cells_of(domain)
        self.dofs, self.guess = WORLD.allreduce(self.cells.count), np.zeros(self.cells.count)
        x = self.cells.midpoints()[:, :1] + self.cells.volumes[:, None] * POINTS / 2
        self.source = x**4 + x**12

    def iterate(self, u):
        residual, volumes = self.source - (u + u**3)[:, None], self.cells.volumes
        mean = residual @ WEIGHTS / 2
        squares = residual**2 @ WEIGHTS / 2 * volumes
        norm = root_of_sum(squares)
        bound = ErrorBound(squares, norm, norm, 0.0, root_of_sum(u**2 * volumes), "")
        errors = bound.components(
            discretization=root_of_sum((residual.T - mean).T ** 2 @ WEIGHTS / 2 * volumes),
            linearization=root_of_sum(mean**2 * volumes),
            roundoff=1e-14,
        )
        return CubicIterate(self, u, bound, errors)

    def solve_linearized(self, iterate, epsilon):
        u = self.guess if iterate is None else iterate.values
        yield self.iterate(u + (self.source @ WEIGHTS / 2 - u - u**3) / (1 + 3 * u**2))

    def tighten(self, iterate):
        return iterate

    def set_initial_guess(self, u):
        self.guess = u.x.array[u.function_space.dofmap.list[: self.cells.count]].mean(axis=1)

    def indicators(self, iterate):
        return iterate.error_bound.squares

    def dofs_after(self, transfer):
        return WORLD.allreduce(cells_of(transfer.domain).count) if transfer else 2 * self.dofs

    def refined(self, iterate, transfer, degree):
        finer = CubicOnMesh(transfer.domain)
        finer.set_initial_guess(transfer.function(cellwise(self.domain, iterate.values)))
        return finer

    def output(self, iterate):
        u = cellwise(self.domain, iterate.values)
        found = estimate_of(self.domain, "the L² error", iterate.error_bound, iterate.errors, None)
        return u, cellwise(self.domain, 0 * iterate.values), found

    def destroy(self):
        pass


@pytest.mark.parametrize("refine", ["adaptive", "uniform"])
def test_a_stationary_problem_from_outside_is_solved_within_its_bound(refine):
    result = ar.solve(Cubic(line(2)), tol=0.01, refine=refine)
    error = oracles.norm(result.u - ufl.SpatialCoordinate(result.domain.mesh)[0] ** 4)
    assert result.converged
    # The slope of u + u³ is at most 4.
    assert result.estimate.bound / 4 < error < result.estimate.bound <= 0.01
    assert "Guaranteed: the L² error is at most" in repr(result)


def test_it_gets_adaptivity_limits_estimates_and_checks_from_the_drivers(warns):
    problem = Cubic(line(2))
    adaptive, uniform = (ar.solve(problem, tol=0.01, refine=r) for r in ("adaptive", "uniform"))
    assert adaptive.history[-1].dofs < uniform.history[-1].dofs / 2
    with warns("the next mesh has 16 unknowns"):
        assert not ar.solve(problem, tol=0.01, refine="uniform", max_dofs=10).converged
    zero = fem.Function(fem.functionspace(adaptive.domain.mesh, ("P", 1)))
    # ‖x⁴ + x¹²‖
    assert ar.estimate(problem, zero).bound == pytest.approx((1 / 9 + 2 / 17 + 1 / 25) ** 0.5)
    with pytest.raises(ar.InputError, match="does not fit Cubic"):
        ar.solve(problem, linearization="picard")
    with pytest.raises(ar.InputError, match="Use solve"):
        ar.evolve(problem, 1)


class Decay(TransientProblem):
    """∂ₜu = −u, from u = 1."""

    _capabilities = Capabilities(schemes=(ar.schemes.Newton,), transient=True)

    def __init__(self, domain):
        self.domain, self._clock = domain, Clock(cells_of(domain))

    def _discretize(self, context, transfer):
        return DecayOnMesh(self.domain)


@dataclass(frozen=True)
class DecayIterate:
    u: float
    errors = ErrorComponents(bound=0.0, gap=0.0, discretization=0.0, size=1.0, roundoff=0.0)


class DecayOnMesh(TransientDiscretization, NonlinearSolveTarget):
    norm, is_regularized = "the residual", False

    def __init__(self, domain):
        self.domain, self.volumes, self.dofs, self.u = domain, cells_of(domain).volumes, 1, 1.0

    def begin_step(self, time, end):
        self.dt = end - time
        return self

    def solve_linearized(self, iterate, epsilon):
        yield DecayIterate(self.u / (1 + self.dt))

    def estimate_step(self, iterate):
        # The residual ∂ₜu_h + u_h falls linearly to 0 within the step.
        square = (self.u - iterate.u) ** 2 * self.dt / 3
        by_cell = {"squares": square * self.volumes, "spatial": 0 * self.volumes}
        size = iterate.u**2 * self.dt
        return StepEstimate(**by_cell, temporal=square, residual=square, size=size, roundoff=0.0)

    def accept(self, iterate):
        self.u = iterate.u

    def transfer_from(self, old, supermesh):
        self.u = old.u

    def state_dict(self):
        return {"u": self.u}

    def load_state_dict(self, saved, result, *, same_data):
        self.u = saved["u"]

    def fingerprint(self, times, checksums):
        return {}

    def snapshot(self, time):
        return Snapshot(time, cellwise(self.domain, self.u + 0 * self.volumes))

    def flux(self):
        return cellwise(self.domain, 0 * self.volumes)

    def destroy(self):
        pass


def test_a_transient_problem_from_outside_gets_step_control_and_checkpoints(folder):
    problem = Decay(line(2))
    adaptive = ar.evolve(problem, 1.0, tol=0.01)
    # The error is at most the integral of the residual.
    assert abs(oracles.norm(adaptive.u) - np.exp(-1)) < adaptive.estimate.bound < 0.01
    ar.evolve(problem, 0.5, dt=0.1, checkpoint=folder / "run.npz")
    rows = []
    result = ar.evolve(problem, 1.0, dt=0.1, checkpoint=folder / "run.npz", callback=rows.append)
    assert len(rows) == 5
    assert oracles.norm(result.u) == pytest.approx(1.1**-10)
