"""The controller, on a model of a problem that has no mesh."""

from dataclasses import dataclass
from math import hypot, nan

import pytest

from adaptreg.control.components import ErrorComponents
from adaptreg.control.criteria import Criteria, Tolerance
from adaptreg.control.loop import AdaptiveLoop, Breakdown


@dataclass(frozen=True)
class Iterate:
    errors: ErrorComponents
    epsilon: float


@dataclass
class Model:
    """Regularization is `kink` × ε. Each step divides the linearization error by 10, unless ε
    has fallen by more than the factor `reach`. Each linear iteration halves the algebraic error."""

    h: float = 1.0
    kink: float = 100.0
    reach: float = 0.0
    algebraic: float = 0.0
    is_regularized: bool = True
    dofs: int = 1
    degree: int = 1
    is_last: bool = False

    def solve_linearized(self, iterate, epsilon):
        linearization = 100.0 if iterate is None else iterate.errors.linearization / 10
        if iterate is not None and epsilon != iterate.epsilon:
            too_far = epsilon < self.reach * iterate.epsilon
            linearization = nan if too_far else self.kink * epsilon
        for count in range(1, 100):
            parts = self.h, self.kink * epsilon, linearization, self.algebraic / 2**count
            named = dict(
                zip(
                    ("discretization", "regularization", "linearization", "algebraic"),
                    parts,
                    strict=True,
                )
            )
            bound = hypot(*parts)
            errors = ErrorComponents(
                bound=bound,
                gap=bound,
                data=0,
                size=1,
                roundoff=1e-12,
                linear_iterations=count,
                **named,
            )
            yield Iterate(errors, epsilon)

    def tighten(self, iterate):
        return iterate

    @property
    def current(self):
        return self

    def refine(self, iterate):
        self.h /= 2
        return ""


def run(model, tol=0.01, **criteria):
    loop = AdaptiveLoop(Criteria(**criteria), Tolerance(tol))
    return loop.run(model), loop.history


def test_each_mesh_ends_with_the_errors_in_order():
    outcome, history = run(Model(algebraic=1e3))
    assert outcome.iterate.errors.bound <= 0.01
    for row in list({row.level: row for row in history}.values())[:-1]:
        assert row.regularization <= 0.6 * row.discretization
        assert row.linearization <= 0.4 * 0.6 * row.discretization
        assert row.algebraic <= 0.3 * 0.4 * 0.6 * row.discretization < 2 * row.algebraic


def test_epsilon_carries_over_to_the_next_mesh():
    epsilons = [row.epsilon for row in run(Model())[1]]
    assert epsilons == sorted(epsilons, reverse=True)


def test_a_law_without_regularization_error_does_not_stall():
    assert max(row.level for row in run(Model(kink=0.0))[1]) == 7


def test_an_exact_discretization_does_not_stall():
    outcome, history = run(Model(h=0.0))
    assert not outcome.failure
    assert history[-1].level == 0


def test_a_step_in_epsilon_that_diverges_is_taken_back():
    outcome, history = run(Model(reach=0.6))
    assert outcome.iterate.errors.bound <= 0.01
    assert any(not row.accepted for row in history)


def test_without_safeguards_it_breaks_down():
    with pytest.raises(Breakdown, match="finite"):
        run(Model(reach=0.6), safeguards=False)
