import numpy as np
import pytest

import spatialpanel as sp
from spatialpanel.games.common import NoEquilibriumError, fixed_point, solve_stein
from spatialpanel.games.search import least_squares


def fenced(target, visited):
    def residuals(point):
        visited.append(point[0])
        if point[0] >= 1:
            raise NoEquilibriumError("Beyond the fence.")
        return 50 * (np.exp(3 * point) - np.exp(3 * target))

    return residuals


def test_the_search_backs_off_from_points_without_an_equilibrium():
    visited = []
    assert least_squares(fenced(0.95, visited), np.zeros(1)) == pytest.approx(0.95, abs=1e-7)
    assert max(visited) > 1


def test_an_optimum_beyond_the_edge_is_an_error():
    with pytest.raises(sp.EstimationError, match=r"did not converge.*slope = .*Beyond the fence"):
        least_squares(fenced(1.2, []), np.zeros(1), names=["slope"])


@pytest.mark.parametrize(
    ("bounds", "first"), [({"upper": np.array([0.5, 9])}, 0.5), ({"lower": np.array([2, -9])}, 2)]
)
def test_a_bound_holds_one_parameter_and_the_other_adjusts(bounds, first):
    def ridge(point):
        return np.array([100 * (point.sum() - 3), point[0] - 1])

    np.testing.assert_allclose(least_squares(ridge, np.zeros(2), **bounds), [first, 3 - first])


def test_a_map_that_overshoots_is_damped():
    assert fixed_point(lambda x: 3 - 2 * x, np.zeros(1)) == pytest.approx(1)


def test_a_divergent_stein_equation_is_refused():
    with pytest.raises(NoEquilibriumError, match="finite sum"):
        solve_stein(1.01 * np.eye(2), np.eye(2), np.eye(2))
