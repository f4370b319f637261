"""The norm of a linearization: L and A, as the scheme has them and made safe to divide by."""

from functools import cached_property

import numpy as np

from adaptreg.parallel import extremes, largest, total
from adaptreg.reaction.model import Model, Response
from adaptreg.residual.norm import DualNorm
from adaptreg.residual.samples import Samples
from adaptreg.residual.weights import Weights
from adaptreg.schemes import Newton, _Scheme

# Where A depends on the iterate, it is at least these shares of its mean on the cell, and of the
# largest such mean.
_OF_CELL, _OF_MESH = 0.05, 1e-8
# On a piece without a Dirichlet value, L is at least this share of A over the squared diameter.
_FLOATING = 1e-6
_TRIALS = 9


class Slopes:
    """The slopes of the reaction that schemes choose from, at the function with these unknowns.

    Those that need a range of u take the function's own, widened by a tenth at each end.
    """

    def __init__(
        self, model: Model, samples: Samples, unknowns: np.ndarray, response: Response
    ) -> None:
        self._model, self._samples, self._unknowns = model, samples, unknowns
        self._reaction, self.tangent = response.reaction, response.slope

    @cached_property
    def steepest(self) -> float:
        """The largest ∂r/∂u. Collective."""
        found = [self._at(value)[1].max(initial=0) for value in self._trials]
        return largest(self._samples.cells.comm, [*found, self.tangent.max(initial=0)])

    @cached_property
    def chord(self) -> np.ndarray:
        """At each point, the largest slope of a chord from there. Collective."""
        u, chord = self._samples.values(self._unknowns), self.tangent
        for value in self._trials:
            slope = (self._at(value)[0] - self._reaction) / (value - u)
            distinct = np.abs(value - u) > 1e-6 * (abs(value) + np.ptp(self._trials))
            chord = np.where(distinct & (slope > chord) & np.isfinite(slope), slope, chord)
        return chord

    @cached_property
    def _trials(self) -> np.ndarray:
        low, high = extremes(self._samples.cells.comm, self._unknowns)
        return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _TRIALS)

    def _at(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        return self._model.reaction(self._samples, np.full_like(self._unknowns, value))


def linearize(
    scheme: _Scheme, model: Model, norm: DualNorm, unknowns: np.ndarray, response: Response
) -> tuple[Weights, np.ndarray]:
    """The scheme's norm, and a regular A that is nearer to the scheme's own. Collective."""
    samples, cells = norm.samples, norm.samples.cells
    slope = scheme._slope(Slopes(model, samples, unknowns, response))
    reaction = np.maximum(np.broadcast_to(slope, samples.shape), 0.0)
    diffusion = (response.tangent if isinstance(scheme, Newton) else response.secant).copy()
    regular, unit = diffusion.copy(), np.eye(cells.dim)
    varying = [term.where for term in model.diffusivities if term.varies]
    for where in [*varying, *(material.where for material in model.medium.nonlinear)]:
        least = _least_eigenvalues(diffusion[where])
        means = np.maximum(least, 0) @ samples.rule.weights
        floor = _OF_MESH * largest(cells.comm, means)
        floor = (
            floor
            or _OF_MESH * largest(cells.comm, reaction.max(axis=1) * cells.diameters**2)
            or 1.0
        )
        regular[where] += np.maximum(floor - least, 0)[..., None, None] * unit
        floors = np.maximum(floor, _OF_CELL * means)[:, None]
        diffusion[where] += np.maximum(floors - least, 0)[..., None, None] * unit
    if norm.floats.any():
        pieces, volumes = norm.pieces, norm.pieces.totals(cells.volumes)
        wanted = pieces.totals(samples.integrals(np.einsum("cqii->cq", diffusion)))
        wanted *= _FLOATING / total(cells.comm, cells.volumes) ** (2 / cells.dim)
        lacking = np.maximum(wanted - pieces.totals(samples.integrals(reaction)), 0)
        reaction = reaction + (norm.floats * lacking / volumes)[pieces.of_cells, None]
    return Weights(samples, diffusion, reaction), regular


def _least_eigenvalues(tensors: np.ndarray) -> np.ndarray:
    if tensors.shape[-1] != 2:
        return np.linalg.eigvalsh(tensors)[..., 0]
    a, b, d = tensors[..., 0, 0], tensors[..., 0, 1], tensors[..., 1, 1]
    return (a + d) / 2 - np.hypot((a - d) / 2, b)
