"""Set a problem up on the mesh of a function that the user brings."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any
from adaptreg.fem.spaces import Lagrange
from adaptreg.materials.material_map import assign_laws
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.transfer import Transfer, transfer_to
from adaptreg.problems.diffusion.discretization import DiffusionDiscretization, Heritage
from adaptreg.problems.diffusion.problem import Diffusion


def first_level[T: DiffusionDiscretization](
    kind: type[T], problem: Diffusion, heritage: Heritage, u: fem.Function | None, name: str
) -> T:
    """The problem on its own mesh, or on that of `u` if a solve cut that from it. Collective."""
    domain, conditions, parent_cells = problem.domain, problem._conditions, None
    materials = assign_laws(domain, problem._law)
    if transfer := way_to(domain, u, name):
        materials, conditions = materials.refined(transfer), conditions.refined(transfer)
        domain, parent_cells = transfer.domain, transfer.parent_cells
    level = kind(
        domain, materials, conditions, kind.space_type(cells_of(domain), heritage.degree), heritage
    )
    level.parent_cells = parent_cells
    return level


def way_to(domain: Domain, u: fem.Function | None, name: str) -> Transfer | None:
    """The way from a problem's domain to the mesh of `u`, or None if they are the same."""
    if u is None or u.function_space.mesh is domain.mesh:
        return None
    transfer = transfer_to(domain, u.function_space.mesh)
    if transfer is None:
        raise InputError(
            f"{name} lives on another mesh than the problem. State the problem on "
            f"{name}.function_space.mesh."
        )
    return transfer


def degree_of_function(u: Any, name: str, *, may_jump: bool = False) -> int:
    """The degree of `u`, which must be a finite, scalar Lagrange function. Collective.

    If it `may_jump`, a Crouzeix–Raviart function will do too.
    """
    if not isinstance(u, fem.Function):
        raise InputError(f"{name} must be a DOLFINx Function, not {type(u).__name__}.")
    element = u.ufl_element()
    families = (basix.ElementFamily.P, basix.ElementFamily.CR)[: 1 + may_jump]
    if u.ufl_shape or element.element_family not in families or element.discontinuous:
        raise InputError(
            f"{name} must be a scalar, continuous Lagrange function. Interpolate it into one."
        )
    if u.x.array.dtype != np.float64:
        raise InputError(f"{name} must have float64 values, not {u.x.array.dtype}.")
    owned = u.x.array[: u.function_space.dofmap.index_map.size_local]
    if global_any(u.function_space.mesh.comm, ~np.isfinite(owned)):
        raise InputError(f"{name} is not finite (NaN or infinite).")
    return int(element.degree)


def unknowns_in(space: Lagrange, u: fem.Function) -> np.ndarray:
    """The unknowns of the interpolant of `u`, whose ghost values may be stale. Collective."""
    fresh, interpolant = u.copy(), fem.Function(space.function_space)
    fresh.x.scatter_forward()
    interpolant.interpolate(fresh)
    interpolant.x.scatter_forward()
    return interpolant.x.array.copy()
