"""`evolve` beside the DOLFINx scripts that one would otherwise write.

    python benchmarks/richards.py

The scripts take the same mesh, steps and LU solver, with lumped linear elements. They stop as
HYDRUS does by default, when no water content changes by 0.001 and no saturated head by 0.01. A step
that fails is halved, and later ones grow back. Caches are warm, and each time but those of
Newton's method is the least of three.
"""

import sys
import time

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import adaptreg as ar

MOST_SOLVES = 3000
TURN = np.array([[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]])
OPEN = np.diag([1, 0.5])
# The pore index, k_s by region, the direction against gravity, the initial and the fixed heads.
DATA = {
    "injection": (2.239, {None: np.eye(2)}, (0, 1), lambda x: -1 + 0 * x[0], {"inlet": 1}),
    "layered": (
        2,
        {"open": OPEN, "tight": 0.1 * TURN.T @ OPEN @ TURN},
        (-1, 0),
        lambda x: np.maximum(-0.2 - 3.6 * x[0], -2),
        {"inlet": -0.2, "outlet": -2},
    ),
}


class Script:
    """Backward Euler for a Brooks–Corey soil, by modified Picard or line-search Newton."""

    def __init__(self, name, method):
        self.case, self.method, self.solves = getattr(ar.gallery, name)(), method, 0
        self.index, tensors, up, initial, heads = DATA[name]
        domain = self.case.problem.domain
        space = fem.functionspace(domain.mesh, ("P", 1))
        self.h, self.old = h, old = fem.Function(space), fem.Function(space)
        self.dt, v, w = (
            fem.Constant(domain.mesh, 1.0),
            ufl.TestFunction(space),
            ufl.TrialFunction(space),
        )
        h.interpolate(initial)

        def saturation(head):
            return ufl.conditional(head < -0.2, (head / -0.2) ** -self.index, 1.0)

        k_s = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, (2, 2))))
        for region, tensor in tensors.items():
            inside = fem.assemble_vector(
                fem.form(
                    ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0))) * domain.dx(region)
                )
            )
            k_s.x.array.reshape(-1, 2, 2)[inside.array > 0] = tensor
        lumped, dx = ufl.dx(scheme="vertex", degree=1), ufl.dx(degree=2)
        conductivity = saturation(h) ** (3 + 2 / self.index) * k_s
        storage = (saturation(h) - saturation(old)) / self.dt * v * lumped
        flow = ufl.dot(conductivity * (ufl.grad(h) + ufl.as_vector(up)), ufl.grad(v)) * dx
        frozen = (
            ufl.derivative(storage, h, w) + ufl.dot(conductivity * ufl.grad(w), ufl.grad(v)) * dx
        )
        conditions = []
        for part, head in heads.items():
            nodes = np.flatnonzero(fem.assemble_vector(fem.form(v * domain.ds(part))).array > 1e-12)
            conditions.append(fem.dirichletbc(float(head), nodes.astype(np.int32), space))
        newton = method == "newton"
        self.problem = NonlinearProblem(
            storage + flow,
            h,
            bcs=conditions,
            J=None if newton else frozen,
            petsc_options_prefix=f"{name}_{method}_",
            petsc_options={
                "snes_linesearch_type": "bt" if newton else "none",
                "ksp_type": "preonly",
                "pc_type": "lu",
            },
        )
        self.problem.solver.setConvergenceTest(self._test)
        self.problem.solver.setTolerances(max_it=20 if newton else 50)
        self._stored = fem.form(saturation(h) * lumped)

    def run(self):
        """The water that the soil gains."""
        case, now, length, first = self.case, 0.0, self.case.dt, fem.assemble_scalar(self._stored)
        while now < case.t_end * (1 - 1e-9):
            self.old.x.array[:], self.dt.value = self.h.x.array, min(length, case.t_end - now)
            self.problem.solve()
            self.solves += max(self.problem.solver.getIterationNumber(), 1)
            if self.problem.solver.getConvergedReason() > 0:
                now, length = now + float(self.dt.value), min(2 * length, case.dt)
            else:
                self.h.x.array[:], length = self.old.x.array, length / 2
            if self.solves > MOST_SOLVES:
                print(f"{self.method} gave up at t = {now:.3g}", file=sys.stderr)
                return np.nan
        return fem.assemble_scalar(self._stored) - first

    def _test(self, snes, iteration, norms):
        head = snes.getSolution().array_r.copy()
        # The whole step counts, since a short one from the line search is no sign of convergence.
        last = head + snes.getSolutionUpdate().array_r if iteration else head + np.inf
        before, after = (np.maximum(h / -0.2, 1) ** -self.index for h in (last, head))
        settled = np.where(after < 1, np.abs(after - before) / 0.001, np.abs(head - last) / 0.01)
        return 4 if iteration and settled.max() < 1 else 0


def by_script(name, method):
    script = Script(name, method)
    start = time.perf_counter()
    gain = script.run()
    return time.perf_counter() - start, script.solves, gain


def by_evolve(name, linearization):
    case = getattr(ar.gallery, name)()
    start = time.perf_counter()
    result = ar.evolve(case.problem, case.t_end, dt=case.dt, linearization=linearization)
    return time.perf_counter() - start, len(result.history), result.balance.storage_change


if __name__ == "__main__":
    print(
        "| Case | Method | Solves | Time, s | Over ours | Water gained |\n|---|---|---|---|---|---|"
    )
    methods = {
        "`evolve`": (by_evolve, "newton", 3),
        "modified Picard": (by_script, "picard", 3),
        "PETSc's Newton, `bt`": (by_script, "newton", 1),
    }
    for name in DATA:
        best = [min(run(name, how) for _ in range(tries)) for run, how, tries in methods.values()]
        for label, (seconds, solves, gain) in zip(methods, best, strict=True):
            ratio = seconds / best[0][0]
            print(f"| {name} | {label} | {solves:,} | {seconds:.2f} | {ratio:.1f} | {gain:.3f} |")
