"""What can be stored beside numbers, text, arrays, functions and domains."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from adaptreg.control.history import Row
from adaptreg.estimates import Estimate
from adaptreg.result import Result, Snapshot
from adaptreg.richards.balance import Balance


@dataclass(frozen=True)
class Cellwise:
    """An array with a row for each cell of the `mesh` that this rank owns."""

    mesh: Mesh
    values: np.ndarray


def records() -> dict[str, Any]:
    """The dataclasses that files may hold, by name. A file can make nothing else.

    Old files must still open, so a class keeps its name and a new field needs a default.
    """

    def family(kind: Any) -> Iterator[Any]:
        if kind.__module__.startswith("adaptreg."):
            yield kind
        for child in kind.__subclasses__():
            yield from family(child)

    roots = (Result, Snapshot, Estimate, Balance, Row)
    return {kind.__name__: kind for root in roots for kind in family(root)}
