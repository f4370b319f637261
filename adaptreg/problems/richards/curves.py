"""The soils' curves at the nodes, and the heads that go with given values of them."""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel
from adaptreg.problems.richards.soil_tables import CurveTables, head_with, look_up

SATURATION, CAPACITY, KAPPA, DKAPPA, POTENTIAL = range(5)
"""The columns of the curves: S, dS/dh, κ, dκ/dh and Φ."""


class Slots(NamedTuple):
    """The soils that meet at each node. Node i has the slots `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    soils: np.ndarray


@kernel
def curves_at(tables: CurveTables, slots: Slots, heads: np.ndarray) -> np.ndarray:
    """The curves (slots, 5)."""
    curves = np.empty((len(slots.soils), 5))
    for node in range(len(heads)):
        for slot in range(slots.starts[node], slots.starts[node + 1]):
            values = look_up(tables, slots.soils[slot], heads[node])
            for column in range(5):
                curves[slot, column] = values[column]
    return curves


def curve_by_cell(
    tables: CurveTables, soils: np.ndarray, heads: np.ndarray, column: int
) -> np.ndarray:
    """One column of the curves at some `heads` (cells, points), for each cell's own soil."""
    each = Slots(np.arange(heads.size + 1), np.repeat(soils, heads.shape[1]))
    return curves_at(tables, each, heads.ravel())[:, column].reshape(heads.shape)


@kernel
def heads_with_same_kappa(
    old: CurveTables, new: CurveTables, slots: Slots, heads: np.ndarray
) -> np.ndarray:
    """The heads at which each node's first soil has the κ in the `new` tables that it had."""
    found = heads.copy()
    for node in range(len(heads)):
        soil = slots.soils[slots.starts[node]]
        kappa = look_up(old, soil, heads[node])[2] - old.floor
        change = look_up(new, soil, heads[node])[2] - new.floor - kappa
        if kappa > 1e-9 and abs(change) > 1e-6 * kappa:
            found[node] = head_with(new, soil, 1, kappa)
    return found


@kernel
def heads_with(
    tables: CurveTables, slots: Slots, saturations: np.ndarray, heads: np.ndarray
) -> np.ndarray:
    """The `heads`, changed where they are far from the `saturations` of each node's first soil."""
    found = heads.copy()
    for node in range(len(heads)):
        soil, wanted = slots.soils[slots.starts[node]], saturations[slots.starts[node]]
        change = look_up(tables, soil, heads[node])[0] - wanted
        if 0 < wanted < 0.99 and abs(change) > 1e-3 * wanted:
            found[node] = head_with(tables, soil, 0, wanted)
    return found
