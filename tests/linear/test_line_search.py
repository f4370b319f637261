import numpy as np
import pytest

from adaptreg.linear.line_search import minimize_along


@pytest.mark.parametrize("zero", [1e-25, 0.3, 1.0, 7.0, 1e20])
@pytest.mark.parametrize("power", [0.1, 1, 11])
def test_the_search_finds_a_minimum_of_any_magnitude(zero, power):
    def slope(length):
        with np.errstate(over="ignore"):
            return np.float64(length / zero) ** power - 1

    length = minimize_along(slope, -1.0)
    assert abs(slope(length)) <= 0.1 or 0.98 * zero <= length <= zero
