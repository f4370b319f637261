"""The checks of the arguments that `solve`, `estimate` and `evolve` share."""

from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from adaptreg.common.communicators import check_communicators
from adaptreg.common.errors import InputError, check_choice, check_count
from adaptreg.common.mpi import global_any
from adaptreg.control.criteria import Criteria, Tolerance
from adaptreg.control.degrees import SUGGESTION
from adaptreg.linear.solver import choose_linear_method
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.transfer import Transfer, transfer_to
from adaptreg.problems.base import Capabilities, Problem, SolveContext
from adaptreg.schemes import BY_NAME, Linearization, Newton


def check_problem(problem: object, *, transient: bool) -> None:
    """Refuse anything but a problem of the driver's kind."""
    capabilities = getattr(type(problem), "_capabilities", None)
    if isinstance(capabilities, Capabilities) and capabilities.transient == transient:
        return
    hint = " Pass the case's .problem." * hasattr(problem, "problem")
    if transient:
        hint = hint or " Use solve for a stationary one."
    elif capabilities is not None:
        hint = " Use evolve for a problem in time."
    expected = "a Heat or a Richards" if transient else "a Diffusion or a ReactionDiffusion"
    found = f"the class {problem.__name__}" if isinstance(problem, type) else type(problem).__name__
    raise InputError(f"problem must be {expected}, not {found}.{hint}")


def choose_tolerance(tol: float | None, rtol: float | None, default: float | None) -> Tolerance:
    """The user's tolerances, or the `default` for `rtol` if there are none."""
    return Tolerance(tol, default if tol is None and rtol is None else rtol)


def make_context(
    problem: Problem,
    tolerance: Tolerance,
    degree: int | str,
    element: str,
    criteria: Criteria,
    linearization: str | Linearization,
    linear_solver: Any,
    precision: str,
) -> SolveContext:
    """Check these options against the problem's capabilities. Collective.

    With `degree="auto"` the driver has yet to choose the first degree.
    """
    capabilities, max_degree = problem._capabilities, 0
    if isinstance(degree, str):
        if degree != "auto":
            raise InputError(f"degree must be a whole number or 'auto', not {degree!r}.")
        degree, max_degree = 1, capabilities.max_degree if element == "lagrange" else 1
    degree = check_count("degree", degree)
    qualifier = f", for {type(problem).__name__}," * (len(capabilities.elements) == 1)
    check_choice(f"element{qualifier}", element, capabilities.elements)
    scheme = _choose_scheme(linearization, type(problem).__name__, capabilities)
    if not isinstance(criteria, Criteria):
        raise InputError(f"criteria must be a Criteria, not {criteria!r}.")
    if criteria.marking != "bound" and element not in capabilities.augmented_elements:
        raise InputError(
            f"Criteria: marking={criteria.marking!r} needs a Diffusion with Lagrange elements. "
            "Use marking='bound'."
        )
    comm, symmetric = problem.domain.mesh.comm, capabilities.symmetric
    check_communicators(comm)
    method = choose_linear_method(comm, linear_solver, precision, symmetric=symmetric)
    return SolveContext(degree, criteria, tolerance, method, scheme, element, max_degree)


def suggestion(problem: Problem, context: SolveContext) -> str:
    """What to add to the warning of a run that has reached `max_dofs`."""
    may_rise = problem._capabilities.max_degree > 1 and context.element == "lagrange"
    return f" {SUGGESTION}" * (may_rise and context.degree == 1 and not context.max_degree)


def _choose_scheme(given: object, problem: str, capabilities: Capabilities) -> Linearization:
    names = ", ".join(repr(name) for name, kind in BY_NAME.items() if kind in capabilities.schemes)
    scheme = BY_NAME[given]() if isinstance(given, str) and given in BY_NAME else given
    if not isinstance(scheme, Linearization):
        raise InputError(
            f"linearization must be one of {names}, or an object from schemes, not {given!r}."
        )
    misfit = f"linearization {given!r} does not fit {problem}"
    if not isinstance(scheme, capabilities.schemes):
        raise InputError(f"{misfit}. Use {names}.")
    if isinstance(scheme, Newton) and scheme.damping != 1 and not capabilities.damping:
        raise InputError(f"{misfit}: only Diffusion takes a damping. Use {names}.")
    return scheme


def degree_of_function(u: fem.Function, name: str, *, may_jump: bool = False) -> int:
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


def transfer_from_root(domain: Domain, u: fem.Function | None, name: str) -> Transfer | None:
    """The transfer from a problem's domain to the mesh of `u`, or None if they are the same."""
    if u is None or u.function_space.mesh is domain.mesh:
        return None
    if (transfer := transfer_to(domain, u.function_space.mesh)) is None:
        raise InputError(
            f"{name} lives on another mesh than the problem. State the problem on "
            f"{name}.function_space.mesh."
        )
    return transfer
