"""Robin conditions: reading them, checking them, and their outflow as a monotone term."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, global_min_max
from adaptreg.fem.bcs import BoundaryCondition, Neumann
from adaptreg.fem.data import DataEntry, Reader
from adaptreg.fem.expansions import EXTRA_DEGREES
from adaptreg.fem.monotone_terms import MonotoneSum, MonotoneTerm
from adaptreg.fem.nonlinear_coefficients import NonlinearCoefficient, parse_coefficient
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.robin_conditions import RobinCondition
from adaptreg.fem.scanning import scan
from adaptreg.fem.subdivision import joint_subdivision
from adaptreg.fem.time_series import TIME_NAMES, TimeSeries
from adaptreg.fem.user_functions import second_argument
from adaptreg.mesh.checksums import Checksums
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.simplex import quadrature
from adaptreg.mesh.transfer import Transfer

# The number of values of u at which an inflow is checked, and of bisections that locate a jump.
_TRIALS, _BISECTIONS = 33, 44
_NEEDS_ABSOLUTE = "Radiation needs absolute temperatures, such as kelvins"


class Robin(BoundaryCondition, ABC):
    """An inflow that depends on u, and does not rise with it. All methods are collective.

    Attributes:
        is_absolute: Whether u is an absolute temperature.
    """

    argument, is_absolute = "robin", False

    @classmethod
    def parse(cls, given: Any, name: str, cells: Cells, read: Reader) -> list[BoundaryCondition]:
        if isinstance(given, list | tuple):
            names = (f"{name}[{index}]" for index in range(len(given)))
            pairs = zip(given, names, strict=True)
            return [bc for each, label in pairs for bc in cls.parse(each, label, cells, read)]
        if isinstance(given, RobinCondition):
            return [BuiltinRobin(given, name, cells, read)]
        argument = None if isinstance(given, type) else second_argument(given, ("u",))
        if argument is None or argument in TIME_NAMES:
            raise InputError(
                f"{name} must be a Convection(coefficient, ambient), a Radiation, a function of "
                f"(x, u) or a list of these, not {given!r}. An inflow that does not depend on u is "
                "a neumann."
            )
        u = fem.Function(fem.functionspace(cells.mesh, ("DG", 0)))
        inflow = parse_coefficient(given, name, cells, cells.exterior[:0], u, ((),))
        return [UserRobin(inflow, u) if inflow.varies else Neumann([inflow.field])]

    @abstractmethod
    def term(self, degree: int, trials: Sequence[float] = ()) -> MonotoneTerm:
        """The outflow with the data's current values, for a solution of this degree.

        Features in space are searched for at values of u near the `trials`.
        """

    def fingerprint(self, checksums: Checksums) -> list[float]:
        """Checksums of the means of its data on the sides. A user's inflow is taken at u = 1."""
        cells, sums = self.datum.field.cells, [float(self.is_absolute)]
        for entry in self.entries:
            means = np.zeros(cells.facets.shape)
            rule = quadrature(entry.dim, 4)
            means.flat[entry.where] = entry.sampler(rule.points)(entry.where) @ rule.weights
            sums += checksums(np.nan_to_num(means))
        return sums + checksums.of_sides(self.datum.where)


class BuiltinRobin(Robin):
    """A `RobinCondition`. Its entries are the coefficient and the ambient value."""

    def __init__(self, condition: RobinCondition, name: str, cells: Cells, read: Reader) -> None:
        self._condition, self.is_absolute = condition, condition._is_absolute
        self._name = name = f"{name}: {type(condition).__name__}"
        data = {"coefficient": condition.coefficient, "ambient": condition.ambient}
        super().__init__([read(datum, f"{name}'s {key}", cells) for key, datum in data.items()])
        for number, (entry, datum) in enumerate(zip(self.entries, data.values(), strict=True)):
            known = datum.values if isinstance(datum, TimeSeries) else entry.field.value
            if isinstance(known, np.ndarray):
                self._check_sign(number, float(known.min()), "")

    def term(self, degree: int, trials: Sequence[float] = ()) -> MonotoneTerm:
        outflow, is_linear = self._condition._outflow, self._condition._chord_share == 1
        is_uniform = is_linear and all(entry.field.degree == 0 for entry in self.entries)
        resolved = degree + EXTRA_DEGREES
        # The fourth power of u, times a test function.
        order = 2 * resolved if is_uniform else max(2 * resolved + 2, 5 * degree * (not is_linear))
        found, hidden = joint_subdivision(self.entries, resolved, order)
        data = [found.sample(entry) for entry in self.entries]
        with collective_errors(self.datum.field.cells.comm):
            for number, values in enumerate(data):
                for row in np.flatnonzero(values.min(axis=1) < 0)[:1]:
                    where = self.datum.vertices(found.quadrature.owners[[row]])[0].mean(axis=0)
                    place = f" near {describe_point(where[: self.datum.field.cells.dim])}"
                    self._check_sign(number, values[row].min(), place)

        def missed(u: np.ndarray) -> np.ndarray | float:
            if not np.any(hidden):
                return 0.0
            shifts = [rms[found.quadrature.owners, None] for rms in hidden]
            moved = (
                outflow(u, data[0] + shifts[0], data[1]),
                outflow(u, data[0], data[1] + shifts[1]),
            )
            first, second = (np.abs(b - outflow(u, *data)[0]) for b, _ in moved)
            return found.quadrature.max(first + second)

        return MonotoneTerm(
            self._name,
            self.datum.where,
            found.quadrature,
            lambda u: outflow(u, *data),
            chord_share=self._condition._chord_share,
            is_uniform=is_uniform,
            hidden=missed,
            caveat=found.caveat,
            is_active=found.quadrature.max(data[0]) > 0,
            misplaced=found.misplaced,
            potential=lambda u: self._condition._potential(u, *data),
        )

    def _check_sign(self, number: int, least: float, place: str) -> None:
        if least < 0 and (number == 0 or self.is_absolute):
            reason = f"{_NEEDS_ABSOLUTE}." if number else "The inflow would rise with u."
            name = self.entries[number].field.name
            raise InputError(f"{name} must not be negative, but is {least:.6g}{place}. {reason}")


@dataclass
class _Branch:
    """The ranges of u that a run has recorded for a user's inflow. All its meshes share them.

    Attributes:
        poles: The nearest poles below and above the initial values. Beyond them the inflow counts
            as undefined.
        scanned: The range of u within which a NumPy function has been scanned.
    """

    poles: tuple[float, float] = (-np.inf, np.inf)
    scanned: tuple[float, float] = (np.inf, -np.inf)


class UserRobin(Robin):
    """The user's own `inflow`, which reads the cellwise constant function `u`."""

    def __init__(self, inflow: NonlinearCoefficient, u: fem.Function) -> None:
        super().__init__([inflow.field])
        self._pair, self._u, self._branch = inflow.pair, u, _Branch()
        self._is_linear = inflow.is_linear

    def refined(self, transfer: Transfer) -> Self:
        finer = super().refined(transfer)
        finer._pair = self._pair and self._pair.refined(transfer)
        finer._u = transfer.expression(self._u)
        return finer

    def term(self, degree: int, trials: Sequence[float] = ()) -> MonotoneTerm:
        resolved, inflow = degree + EXTRA_DEGREES, self._inflow
        order = max(2 * resolved + 2, 5 * degree)
        found, _ = joint_subdivision(self._at_trials(trials), resolved, order)
        outflow = inflow.on_branch(self._u, lambda: self._branch.poles, sign=-1)
        return MonotoneTerm.of_user(self.datum, found, outflow, is_linear=inflow.is_linear)

    def fingerprint(self, checksums: Checksums) -> list[float]:
        self._u.x.array[:] = 1.0
        return super().fingerprint(checksums)

    def find_poles(self, low: float, high: float) -> None:
        """Record the nearest poles outside the initial range of u, from `low` to `high`."""
        below, above = self._inflow.poles(self._u, low, high)
        self._branch.poles = below.max(initial=-np.inf), above.min(initial=np.inf)

    def check(self, low: float, high: float) -> None:
        """Refuse an inflow that is undefined, rises or jumps between these values of u."""
        term, unit = self.term(1, (low, high)), high - low or abs(high) or 1.0
        shape, last = term.quadrature.weights.shape, None
        with collective_errors(self.datum.field.cells.comm), np.errstate(all="ignore"):
            for u in np.unique(np.linspace(low, high, _TRIALS)):
                value, slope = term.function(np.full(shape, u))
                if not np.isfinite(value).all():
                    raise InputError(
                        f"{term.name} is not finite at u = {u:.6g}, which the run reaches. Define "
                        "it there, as with abs or a maximum."
                    )
                roundoff = 1e-8 * np.abs(value)
                rises = slope * (abs(u) or unit) < -roundoff
                if (rises if last is None else rises | (value < last - roundoff)).any():
                    raise InputError(
                        f"{term.name} increases with u near u = {u:.6g}, so there may be no "
                        "solution, or several. An inflow must not rise with u. Check its sign: "
                        "cooling is h * (ambient - u)."
                    )
                last = value
            # An iteration stalls just before a jump, so the search goes a little further.
            margin = 0.1 * (high - low)
            if (place := _jump(term, low - margin, high + margin)) is not None:
                raise InputError(
                    f"{term.name} jumps at u = {place:.6g}, but must be continuous in u. Give the "
                    "switch a width, as with tanh((u - u0) / width)."
                )

    @property
    def _inflow(self) -> NonlinearCoefficient:
        return NonlinearCoefficient(self.datum, True, self._is_linear, self._pair)

    def _at_trials(self, trials: Sequence[float]) -> Iterator[DataEntry]:
        """Yield the entry with u below and above the `trials`, since one u may hide a feature."""
        bottom, top = self._branch.scanned
        low, high = min(trials, default=0.0), max(trials, default=1.0)
        margin, features = 0.1 * (high - low) or 0.01 * abs(high) or 0.618, self.datum.features
        is_new = not features.spacing or low < bottom - 5 * margin or high > top + 5 * margin
        for trial in (low - margin, high + margin) if is_new or self._pair else (high + margin,):
            # A table or a square root may be undefined in the margin.
            self._u.x.array[:] = trial if self._is_defined(trial) else np.clip(trial, low, high)
            if is_new and self.datum.field.is_black_box and self.datum.dim:
                scan(self.datum)
                self._branch.scanned = min(low, bottom), max(high, top)
            yield self.datum

    def _is_defined(self, u: float) -> bool:
        datum, rows = PointwiseDatum(self.datum), np.arange(len(self.datum.where))
        try:
            is_finite = np.isfinite(
                datum.with_unknown(self._u, rows, np.full((len(rows), 1), u))
            ).all()
        except InputError:
            is_finite = np.False_
        low, high = self._branch.poles
        return low < u < high and not global_any(self.datum.field.cells.comm, ~is_finite)


def _jump(term: MonotoneTerm, low: float, high: float) -> float | None:
    """A u from `low` to `high` at which the term jumps, or None. It bisects at each point."""
    # Across a few floating-point numbers, every function is a staircase.
    if high - low < 1e-10 * abs(high):
        return None
    ends = np.array([np.full(term.quadrature.weights.shape, u) for u in (low, high)])
    try:
        values = np.array([term.function(u)[0] for u in ends])
        whole = np.abs(values[1] - values[0])
        for _ in range(_BISECTIONS):
            middle = term.function(u := ends.mean(axis=0))[0]
            is_lower = np.abs(middle - values[0]) > np.abs(values[1] - middle)
            ends = np.where(is_lower, [ends[0], u], [u, ends[1]])
            values = np.where(is_lower, [values[0], middle], [middle, values[1]])
    except InputError:
        return None
    jumps = np.abs(values[1] - values[0]) > 0.01 * whole + 1e-8 * np.abs(values[0])
    return float(ends[0][jumps][0]) if jumps.any() else None


def outflows(
    cells: Cells, bcs: Iterable[BoundaryCondition], degree: int, trials: Sequence[float] = ()
) -> MonotoneSum:
    """The `term` of each Robin condition among the `bcs`. Collective."""
    terms = [bc.term(degree, trials) for bc in bcs if isinstance(bc, Robin)]
    return MonotoneSum(cells, terms, on_sides=True)


def check_range(
    bcs: Iterable[BoundaryCondition], cells: Cells, values: np.ndarray, *, is_start: bool
) -> None:
    """Check each user's inflow over the range of these `values`. Collective."""
    if conditions := [bc for bc in bcs if isinstance(bc, UserRobin)]:
        low, high = global_min_max(cells.comm, values)
        for bc in conditions if np.isfinite(high - low) else ():
            if is_start:
                bc.find_poles(low, high)
            bc.check(low, high)


def check_absolute(
    bcs: Iterable[BoundaryCondition],
    cells: Cells,
    name: str,
    values: np.ndarray,
    slack: float = 0.0,
) -> None:
    """With radiation, refuse `values` below −`slack` times their range. Collective."""
    if any(isinstance(bc, Robin) and bc.is_absolute for bc in bcs):
        low, high = global_min_max(cells.comm, values)
        if low < -slack * (high - low):
            raise InputError(f"{name} is negative, down to {low:.6g}. {_NEEDS_ABSOLUTE}.")
