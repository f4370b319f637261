"""The equilibrated fluxes of linear solves, with what they carry through the Robin sides."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptreg.equilibration.fluxes import PatchFluxes
from adaptreg.estimators.monotone_gap import TermState, least_conductivities, with_outflow_of
from adaptreg.fem.expansions import LoadModes, Loads, VectorExpansion, with_inflow
from adaptreg.fem.robin_operator import RobinOperator
from adaptreg.materials.material_map import MaterialMap
from adaptreg.mesh.simplex import mode_count, padded
from adaptreg.problems.diffusion.linearization import NewtonUpdate
from adaptreg.problems.diffusion.sharpening import sharpen


class FluxProblem(NamedTuple):
    """The `update` of a linear solve, and the data that it was solved for."""

    update: NewtonUpdate
    loads: Loads
    drift: VectorExpansion | None


class FluxState(NamedTuple):
    """The `coefficients` of σ, and the `states` of the Robin terms at it."""

    coefficients: np.ndarray
    states: tuple[TermState, ...]


@dataclass(frozen=True)
class DiffusionFluxes:
    """Equilibrates and sharpens fluxes on one mesh. All methods are collective."""

    materials: MaterialMap
    patches: PatchFluxes
    robin: RobinOperator | None

    def equilibrate(self, problems: list[FluxProblem], weights: np.ndarray) -> list[FluxState]:
        """The fluxes of some solves with one matrix. They share the factors of the patches."""
        patches, robin, terms = self.patches, self.robin, problems[0].update.robin
        if robin is not None and terms is not None:
            is_anchored = robin.components is not None
            patches.free_stiff_sides(robin.sides, terms.least, weights, is_anchored=is_anchored)
        given = [self._target_and_loads(problem) for problem in problems]
        fluxes = [patches.repaired(f, weights) for f in patches.equilibrate_modes(given, weights)]
        return [
            FluxState(flux, self._states(problem.update, flux, loads, weights))
            for problem, flux, (_, loads) in zip(problems, fluxes, given, strict=True)
        ]

    def sharpened(
        self, problem: FluxProblem, gradient: np.ndarray, found: FluxState, weights: np.ndarray
    ) -> FluxState:
        """A flux with a smaller gap to a function with this `gradient`."""
        (before, states), terms = found, problem.update.robin
        q = None if problem.drift is None else problem.drift.modes
        flux = sharpen(self.materials, self.patches, gradient, before, weights, drift=q)
        if flux is not before and terms is not None:
            states = (with_outflow_of(states[0], terms, self.patches, flux - before),)
        return FluxState(flux, states)

    def _target_and_loads(self, problem: FluxProblem) -> tuple[np.ndarray, LoadModes]:
        (update, data, drift), degree = problem, self.patches.degree
        target, loads = -update.orthogonal, data.up_to(degree)
        if (axis := self.patches.cells.mapping.axis) is not None:
            target = axis.divisible(target)
        if drift is not None:
            size = mode_count(self.patches.cells.dim, degree)
            target = padded(target, size) - padded(drift.modes, size)
        if self.robin is not None:
            loads = with_inflow(loads, self.robin.sides, -_outflow(update))
        return target, loads

    def _states(
        self, update: NewtonUpdate, flux: np.ndarray, loads: LoadModes, weights: np.ndarray
    ) -> tuple[TermState, ...]:
        if (robin := self.robin) is None or (terms := update.robin) is None:
            return ()
        conductivities = least_conductivities(self.materials, weights, robin.terms.cell_indices)
        carried = terms.with_total(terms.values, _outflow(update))
        state = TermState(robin.terms, robin.traces(update.values), carried, conductivities)
        return (with_outflow_of(state, terms, self.patches, flux, loads),)


def _outflow(update: NewtonUpdate) -> np.ndarray:
    assert update.robin is not None
    balanced = update.balanced_outflow
    return update.robin.values.sum(axis=0) if balanced is None else balanced
