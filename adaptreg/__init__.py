"""Nonlinear and nonsmooth diffusion on DOLFINx, with guaranteed error bounds.

The names in `__all__` are the public interface. Every other module is private.
"""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_ADVICE = (
    "adaptreg needs DOLFINx 0.11. On Linux x86-64, install adaptreg with its extra [binary]. "
    "Elsewhere, get DOLFINx from conda-forge, Spack or its Docker image."
)
if find_spec("dolfinx") is None:
    raise ImportError(_ADVICE)

# The binary wheel of DOLFINx finds its MPI library only once mpi4py has loaded it.
import_module("mpi4py.MPI")
_FOUND = import_module("dolfinx").__version__
if [int(part) for part in _FOUND.split(".")[:2]] < [0, 11]:
    raise ImportError(f"{_ADVICE} This environment has DOLFINx {_FOUND}, so use a new one.")

from adaptreg import gallery, laws, schemes, soils
from adaptreg.control.criteria import Criteria
from adaptreg.diffusion.problem import Diffusion
from adaptreg.domain.parts import Domain
from adaptreg.domain.reading import read_mesh
from adaptreg.domain.timed import TimeSeries
from adaptreg.equilibration.equilibrator import Equilibrator
from adaptreg.errors import ConvergenceError, InputError
from adaptreg.estimates import Estimate
from adaptreg.evolving import evolve
from adaptreg.heat.problem import Heat
from adaptreg.reaction.problem import ReactionDiffusion
from adaptreg.result import Result
from adaptreg.richards.problem import Richards
from adaptreg.solving import estimate, solve
from adaptreg.storage.results import load, save

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "Criteria",
    "Diffusion",
    "Domain",
    "Equilibrator",
    "Estimate",
    "Heat",
    "InputError",
    "ReactionDiffusion",
    "Result",
    "Richards",
    "TimeSeries",
    "estimate",
    "evolve",
    "gallery",
    "laws",
    "load",
    "read_mesh",
    "save",
    "schemes",
    "soils",
    "solve",
]


def __getattr__(name: str) -> ModuleType:
    # Plotting is an extra, so it is imported on first use.
    if name == "plot":
        return import_module("adaptreg.plot")
    raise AttributeError(f"module 'adaptreg' has no attribute {name!r}")
