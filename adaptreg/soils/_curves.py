"""A soil from the user's own curves."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from adaptreg.common.errors import InputError, check_number
from adaptreg.common.form_cache import jit_with_retry
from adaptreg.soils._soil import Pair, Soil


@dataclass(frozen=True)
class Curves(Soil):
    """Your own curves, as functions of the pressure head h for UFL or for NumPy.

    Args:
        theta_r: The residual water content.
        theta_s: The saturated water content.
        saturation: S(h) = (θ − θ_r)/(θ_s − θ_r), which rises to 1 at `entry_head`.
        conductivity: κ(h) = K/k_s, which also rises to 1 there.
        k_s: The saturated conductivity.
        entry_head: The soil is saturated from this head on. The curves are used below it.
    """

    theta_r: float
    theta_s: float
    saturation: Callable[[Any], Any]
    conductivity: Callable[[Any], Any]
    k_s: Any
    _: KW_ONLY
    entry_head: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("Curves: entry_head", self.entry_head, at_most=0)
        suctions = self._length * np.concatenate([[1e-200], np.geomspace(1e-6, 1e4, 1001)])
        for name, values in zip(
            ("saturation", "conductivity"), self._unsaturated(suctions), strict=True
        ):
            faults = {
                "is not finite": ~np.isfinite(values),
                "must reach 1 at entry_head": np.abs(values[:1] - 1) > 1e-3,
                "is negative": values < -1e-12,
                "must not rise as the soil dries": np.diff(values) > 1e-9,
            }
            for fault, found in faults.items():
                for place in np.flatnonzero(found)[:1]:
                    head = self.entry_head - suctions[place] * (place > 0)
                    raise InputError(
                        f"Curves: {name} {fault}. It is {values[place]:.4g} at h = {head:.4g}."
                    )

    @property
    def _entry_head(self) -> float:
        return self.entry_head

    @cached_property
    def _length(self) -> float:
        suctions = np.geomspace(1e-12, 1e12, 4801)
        drained = (
            evaluate_curve(self.saturation, "Curves: saturation", self.entry_head - suctions) < 0.9
        )
        if not drained.any():
            raise InputError("Curves: saturation must fall as the head falls below entry_head.")
        return float(suctions[np.argmax(drained)])

    def _unsaturated(self, suction: np.ndarray) -> Pair:
        heads = self.entry_head - suction
        return (
            evaluate_curve(self.saturation, "Curves: saturation", heads),
            evaluate_curve(self.conductivity, "Curves: conductivity", heads),
        )


def evaluate_curve(curve: Callable[[Any], Any], name: str, heads: np.ndarray) -> np.ndarray:
    """A user's function of the head, for NumPy or for UFL."""
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(curve(heads), dtype=float), heads.shape)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    # UFL evaluates on cells, so each head gets one.
    line = mesh.create_unit_interval(MPI.COMM_SELF, len(heads))
    head, cells = fem.Function(fem.functionspace(line, ("DG", 0))), np.arange(len(heads))
    head.x.array[head.function_space.dofmap.list[:, 0]] = heads
    try:
        formula = ufl.as_ufl(curve(head))
    except Exception as error:
        raise InputError(
            f"{name} must be a function of the head alone. It fails for an array "
            f"({reason}) and for UFL ({type(error).__name__}: {error})."
        ) from error
    if formula.ufl_shape or ufl.domain.extract_domains(formula) != (line.ufl_domain(),):
        raise InputError(f"{name} must be a scalar that depends on the head alone.")
    compiled = jit_with_retry(
        line.comm, lambda: fem.Expression(formula, np.zeros((1, 1)), line.comm)
    )
    return compiled.eval(line, cells.astype(np.int32)).ravel()
