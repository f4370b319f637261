"""Pictures of results. They need matplotlib and pyvista, which the extra [plot] installs.

Each function is collective and needs no display. It saves the picture if it gets a `path`, in the
format of its suffix. It returns the picture on rank 0, where a notebook shows it, and None on the
other ranks.
"""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError("adaptreg.plot needs matplotlib. Install adaptreg with its extra [plot].")

from adaptreg.plot._animation import animation
from adaptreg.plot._fields import flux, gradient, indicators, mesh, solution
from adaptreg.plot._history import convergence, history
from adaptreg.plot._soil import balance, depth_time, probes, profiles
from adaptreg.plot._summary import summary

__all__ = [
    "animation",
    "balance",
    "convergence",
    "depth_time",
    "flux",
    "gradient",
    "history",
    "indicators",
    "mesh",
    "probes",
    "profiles",
    "solution",
    "summary",
]
