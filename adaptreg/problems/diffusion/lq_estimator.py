"""The L^q bound of Ern and Vohralík (2013) for Crouzeix–Raviart functions, and its parts.

docs/inexact.md proves it. Arrays named *powers* hold each cell's q-th power of a norm.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import collective_errors, global_sum
from adaptreg.estimators.bound import DirichletJumps, ErrorBound, miss_caveat
from adaptreg.estimators.oscillation import data_oscillation
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.expansions import Loads
from adaptreg.fem.spaces import CrouzeixRaviart
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.probing import has_yield_stress
from adaptreg.mesh.simplex import Rule, barycentric, composite_quadrature, polynomials, quadrature
from adaptreg.problems.diffusion.splitting import local_ratios

# The degree of the quadrature of a law that varies within a cell.
_VARYING_DEGREE = 8
# By dimension, into how many parts each edge is cut. More would cost more than they sharpen.
_DIVISIONS = (1, 12, 2, 2)


class ConstantFluxes(NamedTuple):
    """The modes (n, 1, dim) of the fluxes at one iterate.

    Attributes:
        regularized: A_ε(∇u_h).
        linearized: Aᵏ.
        remainder: The lifting of the algebraic residual, which makes Aᵏ Galerkin-orthogonal.
    """

    regularized: np.ndarray
    linearized: np.ndarray
    remainder: np.ndarray


def boundary_rule(dim: int) -> Rule:
    """The quadrature of the Dirichlet values on a side of a cell of this dimension."""
    return composite_quadrature(dim - 1, 6, 6 if dim == 2 else 3)


class LqEstimator:
    """Bounds the error of functions on one mesh. All methods are collective.

    Args:
        space: The finite element space.
        materials: The laws.
        loads: The source and the inflow.
        dirichlet: The Dirichlet boundary.
        boundary_values: The values there, at the points of `boundary_rule`.
    """

    def __init__(
        self,
        space: CrouzeixRaviart,
        materials: MaterialMap,
        loads: Loads,
        dirichlet: DirichletBoundary,
        boundary_values: np.ndarray,
    ) -> None:
        self._space, self._materials, cells = space, materials, space.cells
        self._sides, self._boundary_values, self._cells = dirichlet.sides, boundary_values, cells
        jumps = DirichletJumps(cells, dirichlet.jumps(), materials.exponents)
        self._caveat = jumps.caveat or loads.caveat or materials.caveat
        self._weights = jumps.weights
        self._q = q = _dual_exponent(materials)
        oscillation = data_oscillation(cells, 0, materials.exponents, loads)
        self._oscillation = oscillation**q * cells.volumes * self._weights
        rule = quadrature(cells.dim, 2)
        offsets = rule.projector(1) @ (rule.points - 1 / (cells.dim + 1))
        self._source_flux = offsets @ cells.jacobians.transpose(0, 2, 1)
        self._source_flux *= loads.source.modes[:, :1, None] / cells.dim
        self._source_powers = self._powers(self._source_flux)
        areas = cells.areas(np.arange(cells.count * (cells.dim + 1)))
        self._side_weights = areas * space.side_diameters ** (1 - self._q)
        self._missed = None
        if (misses := dirichlet.misses(1)) is not None:
            by_side = np.bincount(
                cells.split(self._sides)[0], self._side_weights[self._sides], cells.count
            )
            self._missed = misses**q * by_side * self._weights

    def equilibrated(self, fluxes: ConstantFluxes) -> np.ndarray:
        """The modes of the Raviart–Thomas field whose divergence is the source's mean."""
        modes = self._source_flux.copy()
        modes[:, :1] = -(fluxes.linearized + fluxes.remainder)
        return modes

    def bound(
        self, values: np.ndarray, fluxes: ConstantFluxes, *, local: bool
    ) -> tuple[ErrorBound, dict[str, float]]:
        """The bound for these dof `values`, and further fields of its `ErrorComponents`."""
        q, comm, gradient = self._q, self._cells.comm, self._space.gradients(values)
        exact, varying = self._exact_flux(gradient)
        mismatch, jumps = self.equilibrated(fluxes), self._jump_powers(values)
        mismatch[:, :1] += exact
        missed = 0 * jumps if self._missed is None else self._missed
        terms = self._powers(mismatch), varying, jumps, self._oscillation, missed
        flux, quadrature_error, nonconformity, *of_data = map(self._root, terms)
        data_powers, oscillation = self._oscillation + missed, sum(of_data)
        gap = flux + quadrature_error + nonconformity
        bound, shares = gap + oscillation, sum(term ** (1 / q) for term in terms) ** q
        powers = {
            "discretization": (self._source_powers ** (1 / q) + jumps ** (1 / q)) ** q,
            "regularization": self._powers(exact - fluxes.regularized),
            "linearization": self._powers(fluxes.regularized - fluxes.linearized),
            "algebraic": self._powers(fluxes.remainder),
        }
        parts = {name: self._root(cell_powers) for name, cell_powers in powers.items()}
        # A finer mesh is the only cure for quadrature, too.
        parts["discretization"] += quadrature_error
        # Where |A(∇u)|/|∇u| is small, an unconverged iterate has large jumps. They would loosen
        # the stopping criteria, so in the reference error they are weighted by that ratio.
        slopes, forces = (np.linalg.norm(field[:, 0], axis=1) for field in (gradient, exact))
        secants = np.divide(forces, slopes, out=np.ones_like(slopes), where=forces < slopes)
        references = np.max(
            [self._source_powers, secants**q * jumps, varying, 0.1**q * data_powers], axis=0
        )
        parts |= {
            "reference_error": self._root(references),
            "nonconformity": nonconformity,
            "quadrature": quadrature_error,
            "oscillation": oscillation,
            "remainder": parts["algebraic"],
        }
        if local:
            powers["discretization"] = references
            parts |= local_ratios(comm, list(powers.values()), exponent=q)
        squares = shares * (bound**2 / (global_sum(comm, shares) or 1.0))
        data, size = (bound**2 - gap**2) ** 0.5, max(self.norm(exact), self.norm(gradient))
        caveat = self._caveat
        if self._missed is not None:
            caveat = caveat or miss_caveat(self._cells, self._missed, bound**q)
        return ErrorBound(squares, bound, gap, data, size, caveat), parts

    def norm(self, modes: np.ndarray) -> float:
        """The L^q norm of a field that is constant or linear on each cell, from above."""
        return self._root(self._powers(modes))

    def _powers(self, modes: np.ndarray) -> np.ndarray:
        return linear_powers(modes, self._cells.dim, self._q) * self._cells.volumes * self._weights

    def _root(self, powers: np.ndarray) -> float:
        return global_sum(self._cells.comm, powers) ** (1 / self._q)

    def _exact_flux(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of A(∇u_h), and the powers of its distance from that."""
        means, powers = np.empty_like(gradient), np.zeros(len(gradient))
        for material in self._materials:
            rule = quadrature(self._cells.dim, _VARYING_DEGREE * material.varies)
            law, shape = material.flux_function(rule), (len(material.where), *rule.points.shape)
            with collective_errors(self._cells.comm):
                values = law(np.broadcast_to(gradient[material.where], shape), material.where)
            means[material.where, 0] = mean = np.einsum("q,cqi->ci", rule.weights, values)
            if material.varies:
                distances = np.linalg.norm(values - mean[:, None], axis=2)
                powers[material.where] = distances**self._q @ rule.weights
            if material.subdivision is not None:
                subcells = material.subdivision.quadrature
                some = material.where[subcells.rows]
                values = material.subcell_flux(subcells.evaluate(gradient[some]))
                means[some, 0] = mean = subcells.mean(values)
                distances = np.linalg.norm(values - mean[subcells.owners, None], axis=2)
                powers[some] = subcells.mean(distances**self._q)
        return means, powers * self._cells.volumes * self._weights

    def _jump_powers(self, values: np.ndarray) -> np.ndarray:
        dim, space = self._cells.dim, self._space
        rule, fine = quadrature(dim - 1, 2), boundary_rule(dim)
        modes = space.jumps(values) @ (rule.projector(1) @ barycentric(rule.points)).T
        means = linear_powers(modes[:, :, None], dim - 1, self._q)
        traces = space.traces(values)[self._sides] @ barycentric(fine.points).T
        missed = self._boundary_values - traces
        means[self._sides] = np.abs(missed) ** self._q @ fine.weights
        return (means * self._side_weights).reshape(-1, dim + 1).sum(axis=1) * self._weights


def _dual_exponent(materials: MaterialMap) -> float:
    """q = p/(p − 1). All laws must have the same exponent p, and none a yield stress."""
    exponents = sorted({material.exponent for material in materials})
    if len(exponents) > 1:
        raise InputError(
            f"element='crouzeix-raviart' needs one exponent for all laws, but they have "
            f"{' and '.join(f'{p:g}' for p in exponents)}. Use element='lagrange'."
        )
    if any(map(has_yield_stress, materials.nonlinear)):
        raise InputError(
            "element='crouzeix-raviart' measures the error of the flux, which a law with a "
            "yield stress leaves open where nothing moves. Use element='lagrange'."
        )
    return exponents[0] / (exponents[0] - 1)


def linear_powers(modes: np.ndarray, dim: int, exponent: float) -> np.ndarray:
    """An upper bound on the mean of |v|^exponent, for linear fields with `modes` (n, m, k).

    On each part of a subdivision, Hölder's inequality bounds it by the two even powers beside it,
    which are polynomials.
    """
    if modes.shape[1] == 1:
        return np.einsum("cmi,cmi->c", modes, modes) ** (exponent / 2)
    upper = int(np.ceil(exponent / 2))
    share, means = exponent / 2 - upper + 1, np.empty(len(modes))
    table, weights = _subcell_rule(dim, 2 * upper)
    for chunk in chunks(len(modes), 2**17 // len(table)):
        squares = sum((component @ table.T) ** 2 for component in np.moveaxis(modes[chunk], 2, 0))
        below, above = (squares**power @ weights for power in (upper - 1, upper))
        means[chunk] = (below ** (1 - share) * above**share).mean(axis=1)
    return means


@cache
def _subcell_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The linear polynomials at the points of a composite rule, and its weights by part."""
    rule, parts = composite_quadrature(dim, degree, _DIVISIONS[dim]), _DIVISIONS[dim] ** dim
    weights = parts * rule.weights.reshape(parts, -1)[:1].T
    return polynomials(1, rule.points), np.kron(np.eye(parts), weights)
