"""Find out whether pyvista can draw here, since VTK ends the process when it cannot."""

import os
import subprocess
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from mpi4py import MPI

_PROBE = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
print(window.GetClassName())
"""


def scenes(comm: MPI.Comm) -> Any:
    """On rank 0, the module that draws with pyvista. Collective.

    Raises:
        ImportError: If pyvista or the system's OpenGL library is missing.
    """
    if obstacle := comm.bcast(_obstacle() if comm.rank == 0 else None):
        raise ImportError(f"{obstacle} plot.summary and result.write work without it.")
    return import_module("adaptreg.plot._scenes") if comm.rank == 0 else None


@cache
def _obstacle() -> str:
    if find_spec("pyvista") is None:
        return "This picture needs pyvista. Install adaptreg with its extra [plot]."
    if sys.platform != "linux":
        return ""
    probe = subprocess.run(
        [sys.executable, "-c", _PROBE], stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if probe.returncode:
        return (
            "pyvista cannot draw here: it finds no display, and no EGL or OSMesa library. Have the "
            "packages libegl1 and libgl1-mesa-dri installed (Debian, Ubuntu), or get mesalib from "
            "conda-forge."
        )
    # Otherwise VTK warns of each kind of window that it tries in vain.
    os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", probe.stdout.split()[-1])
    return ""
