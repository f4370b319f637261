"""Nonlinear and nonsmooth diffusion on DOLFINx, with guaranteed error bounds.

The names in `__all__`, and `plot`, are the public interface. Every other module is private.
"""

import warnings
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_ADVICE = (
    "adaptreg needs DOLFINx 0.10 or 0.11. On Linux x86-64, install adaptreg with its extra "
    "[binary]. Elsewhere, get DOLFINx from conda-forge, Spack or its Docker image."
)
if find_spec("dolfinx") is None:
    raise ImportError(_ADVICE)

# The binary wheel of DOLFINx finds its MPI library only once mpi4py has loaded it.
_MPI = import_module("mpi4py.MPI")
_DOLFINX = import_module("dolfinx")
_VERSION = [int(part) for part in _DOLFINX.__version__.split(".")[:2]]
if _VERSION < [0, 10]:
    raise ImportError(
        f"{_ADVICE} This environment has DOLFINx {_DOLFINX.__version__}, so use a new one."
    )
if (_SCALAR := _DOLFINX.default_scalar_type.__name__) != "float64":
    raise ImportError(
        f"adaptreg needs a real build of DOLFINx and PETSc in float64, but this one is {_SCALAR}. "
        "In DOLFINx's Docker image, run `source dolfinx-real-mode`. From conda-forge, install "
        "'petsc=*=real*'."
    )
if _VERSION > [0, 11] and _MPI.COMM_WORLD.rank == 0:
    warnings.warn(
        f"adaptreg is tested with DOLFINx 0.10 and 0.11, and not with {_DOLFINX.__version__}.",
        RuntimeWarning,
        stacklevel=2,
    )

from adaptreg import gallery, laws, schemes, soils
from adaptreg.common.errors import InputError
from adaptreg.control.criteria import Criteria
from adaptreg.drivers.stationary import estimate, solve
from adaptreg.drivers.transient import evolve
from adaptreg.equilibration.equilibrator import Equilibrator
from adaptreg.fem.robin_conditions import Convection, Radiation
from adaptreg.fem.time_series import TimeSeries
from adaptreg.io.archive import load, save
from adaptreg.io.packing import pack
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
    "pack",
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
