"""The guaranteed bound: the gap, and the terms for source, Neumann and Dirichlet data.

docs/theory.md proves each of them, and docs/robin.md adds monotone terms and a drift. Γ(v) is the
squared bound without the Dirichlet term, and w is the Dirichlet lifting.
"""

from collections.abc import Sequence
from copy import copy
from functools import cache, cached_property

import numpy as np

from adaptreg.common.jit import rows_of
from adaptreg.common.mpi import global_any, global_sum
from adaptreg.equilibration.rt_basis import enrichment
from adaptreg.estimators.bound import DirichletJumps, ErrorBound, miss_caveat, miss_energies
from adaptreg.estimators.monotone_gap import TermGaps, TermState, monotone_gaps
from adaptreg.estimators.oscillation import data_oscillation, inflow_tails, true_sizes
from adaptreg.fem.dirichlet import DirichletBoundary, DirichletLifting
from adaptreg.fem.expansions import Expansion, Loads, VectorExpansion
from adaptreg.materials.duality_gap import DUAL_GRADIENT, ENERGY, GAP, MISMATCH
from adaptreg.materials.material_map import MaterialMap
from adaptreg.mesh.simplex import CellModes, added, degree_of, mode_count, padded

# The values of δ/(1 − δ) among which the Dirichlet term picks.
_ODDS = 2.0 ** np.arange(-20, 11)
# A cell's flux is enriched if its data term is above this share of its gap, or of the mean gap.
_MIN_DATA_SHARE = 0.02
# A jump has no lifting in H¹. Its polynomial lifting is this much steeper than the solution there.
_JUMP_DISCOUNT = 4.0
_WEAK_AT_AXIS = "an inflow that is no polynomial meets the axis, and the law has a Power below 2"


class EnergyEstimator:
    """Bounds the energy error of functions on one mesh. All methods are collective.

    Args:
        materials: The laws on the mesh.
        degree: The degree onto which the equilibrated fluxes project the `loads`.
        loads: The source and the inflow.
        dirichlet: The Dirichlet boundary and its values.
        solution_degree: The degree of the functions to be bounded.
        drift: The q of the flux A(∇u) + q.
    """

    def __init__(
        self,
        materials: MaterialMap,
        degree: int,
        loads: Loads,
        dirichlet: DirichletBoundary,
        solution_degree: int,
        drift: VectorExpansion | None = None,
    ) -> None:
        self.materials, self.degree = materials, degree
        self._cells = cells = materials.cells
        self.dirichlet, self._missed = dirichlet, None
        self.jumps = DirichletJumps(cells, dirichlet.jumps(), materials.exponents)
        if (misses := dirichlet.misses(solution_degree)) is not None:
            slopes = np.sqrt(miss_energies(cells, misses) / cells.volumes)
            self._missed = self._energies(slopes / (_JUMP_DISCOUNT if self.jumps.caveat else 1))
        self._last_odds = len(_ODDS) // 2
        self._everywhere = np.arange(cells.count, dtype=np.int32)
        self._set_data(loads, drift)

    def perturbed(
        self, factor: float, source: Expansion, drift: VectorExpansion | None
    ) -> "EnergyEstimator":
        """The estimator after adding `factor` times this `source` and this `drift` to the data."""
        other, loads, total = copy(self), self.loads, self.drift
        if drift is not None:
            zero = Expansion.zero(source.dim, len(source.modes))
            pairs = zip(
                total.components if total else [zero] * source.dim, drift.components, strict=True
            )
            total = VectorExpansion.of([first.plus(factor, second) for first, second in pairs])
        other._set_data(loads._replace(source=loads.source.plus(factor, source)), total)
        return other

    def _set_data(self, loads: Loads, drift: VectorExpansion | None) -> None:
        self.loads, self.drift = loads, drift
        cells, materials, degree = self._cells, self.materials, self.degree
        self._enriched_degree = max(loads.source.degree, loads.inflow.degree, degree)
        if drift is not None:
            self._enriched_degree = max(self._enriched_degree, drift.degree - 1)
        self._oscillation = {
            resolved: data_oscillation(cells, resolved, materials.exponents, loads)
            for resolved in {degree, self._enriched_degree}
        }
        if drift is not None:
            duals = materials.exponents / (materials.exponents - 1)
            for resolved, sizes in self._oscillation.items():
                self._oscillation[resolved] = sizes + drift.tail_norm(resolved + 1, duals)
        self._has_exact_data = not global_any(cells.comm, self._oscillation[degree])

    def lifted_bound(
        self,
        gradient: np.ndarray,
        flux: CellModes,
        lifting: DirichletLifting,
        states: Sequence[TermState],
    ) -> ErrorBound:
        """Like `bound`, for the error of u_h + w."""
        if states and global_any(self._cells.comm, len(lifting.where)):
            w = np.zeros((self._cells.count, lifting.values.shape[1]))
            w[lifting.where] = lifting.values
            states = [state.moved(w) for state in states]
        return self.bound(gradient, flux, lifting, None, states, is_lifted=True)

    def bound(
        self,
        gradient: np.ndarray,
        flux: CellModes,
        lifting: DirichletLifting,
        means: np.ndarray | None = None,
        states: Sequence[TermState] = (),
        *,
        is_lifted: bool = False,
        plain: np.ndarray | None = None,
    ) -> ErrorBound:
        """Bound the error of a function u_h.

        Args:
            gradient: The modes of ∇u_h.
            flux: The modes of an equilibrated flux, plus those of the drift up to its degree.
            lifting: The w for which u_h + w has the Dirichlet values.
            means: The result of `MaterialMap.means`, for a quick bound. By default the gap is
                integrated accurately, and the flux is enriched to sharpen the data terms.
            states: The monotone terms, at u_h and at that flux.
            is_lifted: Whether to bound the error of u_h + w. The `states` must then be at u_h + w.
            plain: As for `MaterialMap.accurate_means`.
        """
        comm, volumes = self._cells.comm, self._cells.volumes
        accurate = means is None
        if means is None:
            means = self.materials.accurate_means(gradient, flux, self._everywhere, plain)
        terms = self._term_gaps(states)
        gaps = 2 * volumes * means[:, GAP] + (terms.squares if terms else 0.0)
        typical = global_sum(comm, gaps) / global_sum(comm, len(volumes)) if accurate else None
        squares, covered = self._cell_bounds(
            gradient, flux, self._everywhere, means, typical, terms
        )
        if self.jumps.caveat and self.materials.nonlinear:
            slopes = np.zeros(len(volumes))
            slopes[lifting.where] = np.linalg.norm(lifting.gradients, axis=(1, 2)) / _JUMP_DISCOUNT
            squares = squares + self._energies(slopes)
        elif is_lifted and global_any(comm, len(where := lifting.where)):
            moved, some = added(gradient[where], lifting.gradients), flux[where]
            lifted = self._means(moved, some, where, accurate)
            squares[where] = self._cell_bounds(moved, some, where, lifted, typical, terms)[0]
        elif global_any(comm, len(lifting.where)):
            squares = self._with_dirichlet(squares, gradient, flux, lifting, typical, states)
        caveat = self.jumps.caveat or self.loads.caveat or self.materials.caveat
        caveat = caveat or self._axis_caveat(states)
        for other in (self.drift, *(state.terms for state in states)):
            caveat = caveat or (other.caveat if other else "")
        if self._missed is not None:
            squares = squares + self._missed
            caveat = caveat or miss_caveat(self._cells, self._missed, global_sum(comm, squares))
        if self.jumps.caveat:
            squares, gaps = squares * self.jumps.weights, gaps * self.jumps.weights
        if not caveat and global_any(comm, not covered):
            caveat = "the data are not polynomials, and the Potential was given no convexity"
        bound, gap = global_sum(comm, squares), global_sum(comm, gaps)
        # Enrichment can lower the gap itself.
        gap = min(gap, bound)
        size = abs(global_sum(comm, 2 * means[:, ENERGY] * volumes * self.jumps.weights))
        data = bound - gap if np.isfinite(gap) else 0.0
        return ErrorBound(squares, bound**0.5, gap**0.5, data**0.5, size**0.5, caveat)

    def _term_gaps(self, states: Sequence[TermState]) -> TermGaps | None:
        """The `monotone_gaps`, if there are `states`."""
        return monotone_gaps(list(states), self.materials.exponents) if states else None

    @cached_property
    def _true_sizes(self) -> np.ndarray:
        return true_sizes(self._cells, self.materials.exponents)

    def _axis_caveat(self, states: Sequence[TermState]) -> str:
        """Below the exponent 2, the energy does not bound the trace on a side at the axis."""
        cells, loads = self._cells, self.loads
        if (axis := cells.mapping.axis) is None:
            return ""
        has_tail = inflow_tails(cells, self.degree, np.array(2.0), loads) > 0
        robin = (state.terms.where for state in states if state.terms.on_sides)
        sides = np.concatenate([loads.sides[has_tail], *robin])
        is_weak = self.materials.exponents[cells.split(sides)[0]] < 2
        return _WEAK_AT_AXIS * global_any(
            cells.comm, is_weak & (axis.of_sides(sides) == 0).any(axis=1)
        )

    def _energies(self, slopes: np.ndarray) -> np.ndarray:
        """2∫φ on each cell, for gradients of these lengths."""
        gradient = slopes[:, None, None] * np.eye(self._cells.dim)[0]
        means = self.materials.means(gradient, 0 * gradient, 2)
        return 2 * self._cells.volumes * np.abs(means[:, ENERGY])

    def _means(
        self, gradient: np.ndarray, flux: CellModes, where: np.ndarray, accurate: bool
    ) -> np.ndarray:
        if accurate:
            return self.materials.accurate_means(gradient, flux, where)
        degree = 2 * degree_of(self._cells.dim, max(gradient.shape[1], flux.shape[1]))
        return self.materials.means(gradient, flux, degree, where=where)

    def _cell_bounds(
        self,
        gradient: np.ndarray,
        flux: CellModes,
        where: np.ndarray,
        means: np.ndarray,
        typical: float | None,
        terms: TermGaps | None,
    ) -> tuple[np.ndarray, bool]:
        """Twice the gap with its monotone `terms` and its data terms, on each of the cells `where`.

        Given `typical`, the mean of the cells' squared gaps, the flux is enriched where the data
        term matters. The flag says whether the laws' convexity bounded all data terms.
        """
        more, remainders = (terms.squares[where], terms.oscillation) if terms else (0.0, None)
        if self._has_exact_data and (terms is None or not global_any(self._cells.comm, remainders)):
            return 2 * means[:, GAP] * self._cells.volumes[rows_of(where)] + more, True

        def oscillation_at(degree: int, cells: np.ndarray) -> np.ndarray:
            sizes = self._oscillation[degree][cells]
            sizes = sizes if remainders is None else sizes + remainders[cells]
            return sizes * self._true_sizes[cells] if self._cells.mapping else sizes

        cells, materials, volumes = self._cells, self.materials, 2 * self._cells.volumes[where]
        gaps, oscillation = volumes * means[:, GAP], oscillation_at(self.degree, where)
        squares = gaps + volumes * materials.data_terms(means, oscillation, where)
        if typical is not None and self._enriched_degree > self.degree:
            rows = np.flatnonzero(squares - gaps > _MIN_DATA_SHARE * np.maximum(gaps, typical))
            if (axis := cells.mapping.axis) is not None:
                # The enrichment does not vanish on the axis.
                rows = rows[~axis.is_near[where[rows]]]
            for some in materials.batches(rows):
                extra = self._enrichment(where[some])
                richer = extra + padded(flux[some], extra.shape[1])
                better = self._means(gradient[some], richer, where[some], accurate=True)
                left = oscillation_at(self._enriched_degree, where[some])
                data = materials.data_terms(better, left, where[some])
                squares[some] = np.minimum(squares[some], volumes[some] * (better[:, GAP] + data))
        uncovered = np.isinf(squares) & np.isfinite(gaps) & (oscillation > 0)
        # Without a convexity, take the slope of the secant through the cell's own state.
        size, rest = oscillation[uncovered], means[uncovered]
        weights = cells.mapping.mean_weights[where[uncovered]]
        stress = np.linalg.norm(flux[np.flatnonzero(uncovered)], axis=(1, 2)) / weights + size
        guess = weights * size * (rest[:, MISMATCH] + size * rest[:, DUAL_GRADIENT] / stress)
        squares[uncovered] = gaps[uncovered] + volumes[uncovered] * guess
        return squares + more, not uncovered.any()

    def _enrichment(self, where: np.ndarray) -> np.ndarray:
        """The modes of a field that carries the higher modes of the loads and of the drift."""
        dim, extra = self._cells.dim, enrichment(self._cells, where, self.degree, self.loads)
        if self.drift is None:
            return extra
        higher = padded(self.drift.modes[where], mode_count(dim, self._enriched_degree + 1))
        higher[:, : mode_count(dim, self.degree + 1)] = 0.0
        return higher + padded(extra, higher.shape[1])

    def _with_dirichlet(
        self,
        squares: np.ndarray,
        gradient: np.ndarray,
        flux: CellModes,
        lifting: DirichletLifting,
        typical: float | None,
        states: Sequence[TermState],
    ) -> np.ndarray:
        """The least of Γ(u_h) + δ/(1 − δ) Γ(u_h + w/δ) and, for linear laws, Γ(u_h) + ‖∇w‖²."""
        materials, comm, (where, values, lift) = self.materials, self._cells.comm, lifting
        gradient, flux = padded(gradient[where], max(lift.shape[1], gradient.shape[1])), flux[where]
        lift, accurate = padded(lift, gradient.shape[1]), typical is not None
        whole, additive = global_sum(comm, squares), np.full(len(squares), np.inf)
        w = np.zeros((len(squares) * bool(states), values.shape[1]))
        w[where[: len(w)]] = values[: len(w)]
        # Round-off makes w slightly nonzero on sides where it should vanish.
        floor = 1e-11 * np.abs(values).max(initial=0)
        meets_terms = any((np.abs(state.terms.restricted(w)) > floor).any() for state in states)
        if not global_any(comm, meets_terms or not materials.is_linear_on(where).all()):
            additive = squares.copy()
            energies = self._means(lift, 0 * lift[:, :1], where, accurate)[:, GAP]
            additive[where] += 2 * self._cells.volumes[where] * energies
            if global_sum(comm, additive) <= 1.2 * whole:
                return additive

        @cache
        def shifted(choice: int) -> tuple[float, np.ndarray]:
            odds, others = _ODDS[choice], squares.copy()
            moved = gradient + lift * (1 + 1 / odds)
            means = self._means(moved, flux, where, accurate)
            terms = self._term_gaps([state.moved(w * (1 + 1 / odds)) for state in states])
            others[where] = self._cell_bounds(moved, flux, where, means, typical, terms)[0]
            others = np.nan_to_num(squares + odds * others, nan=np.inf, posinf=np.inf)
            return global_sum(comm, others), others

        # The bound has one minimum in δ, which moves little from one iterate to the next.
        choice = self._last_odds
        for stride in (1, -1):
            while 0 <= choice + stride < len(_ODDS) and shifted(choice)[0] > 1.001 * whole:
                if shifted(choice + stride)[0] > shifted(choice)[0]:
                    break
                choice += stride
        self._last_odds = choice
        return additive if global_sum(comm, additive) < shifted(choice)[0] else shifted(choice)[1]
