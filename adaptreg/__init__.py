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
from adaptreg.common.errors import InputError
from adaptreg.control.criteria import Criteria
from adaptreg.drivers.stationary import estimate, solve
from adaptreg.drivers.transient import evolve
from adaptreg.equilibration.equilibrator import Equilibrator
from adaptreg.fem.robin_conditions import Convection, Radiation
from adaptreg.fem.time_series import TimeSeries
from adaptreg.io.archive import load, save
from adaptreg.io.read_mesh import read_mesh
from adaptreg.mesh.box import box
from adaptreg.mesh.domain import Domain
from adaptreg.problems.diffusion.problem import Diffusion
from adaptreg.problems.heat.problem import Heat
from adaptreg.problems.reaction_diffusion.problem import ReactionDiffusion
from adaptreg.problems.richards.problem import Richards
from adaptreg.problems.richards.roots import Roots
from adaptreg.quantities.definitions import Energy, Integral, Mean, Outflow, Value
from adaptreg.result import ConvergenceError, Estimate, Result

__version__ = "0.1.0"

__all__ = [
    "Convection",
    "ConvergenceError",
    "Criteria",
    "Diffusion",
    "Domain",
    "Energy",
    "Equilibrator",
    "Estimate",
    "Heat",
    "InputError",
    "Integral",
    "Mean",
    "Outflow",
    "Radiation",
    "ReactionDiffusion",
    "Result",
    "Richards",
    "Roots",
    "TimeSeries",
    "Value",
    "box",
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
