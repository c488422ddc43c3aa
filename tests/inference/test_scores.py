import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from sphere_dk.inference.scores import score_intervals


def test_a_case_worked_by_hand():
    """Inside, on the edge, 1 above and 0.5 below an interval of width 2."""
    scores = score_intervals(np.array([1.0, 2.0, 3.0, -0.5]), np.zeros(4), np.full(4, 2.0))
    assert scores["interval_score"] == pytest.approx((2 + 2 + 42 + 22) / 4)
    assert scores["coverage95"] == 0.5
    assert scores["mae"] == pytest.approx((0 + 1 + 2 + 1.5) / 4)
    assert scores["rmse"] ** 2 == pytest.approx((0 + 1 + 4 + 2.25) / 4)


@pytest.mark.parametrize(("value", "mean", "std"), [(0.0, 0, 1), (1.3, 2, 0.4), (25.0, -3, 7)])
def test_crps_is_its_integral(value, mean, std):
    law = norm(mean, std)
    below = quad(lambda t: law.cdf(t) ** 2, -np.inf, value)[0]
    above = quad(lambda t: law.sf(t) ** 2, value, np.inf)[0]
    lower, upper = np.array(law.interval(0.95))[:, None]
    assert score_intervals(np.array([value]), lower, upper)["crps"] == pytest.approx(below + above)


@pytest.mark.filterwarnings("error")
def test_without_width_crps_is_the_absolute_error():
    scores = score_intervals(np.array([0.0, 3.0, -1.0]), np.zeros(3), np.zeros(3))
    assert scores["crps"] == pytest.approx(4 / 3)


@pytest.mark.parametrize("key", ["crps", "interval_score"])
def test_the_true_law_scores_best(key):
    values = norm.ppf((np.arange(2000) + 0.5) / 2000)
    means = np.array([0, 0, 0, 0.1, -0.1])
    stds = np.array([1, 0.9, 1.1, 1, 1])
    columns = np.broadcast_arrays(values[:, None], *norm(means, stds).interval(0.95))
    assert score_intervals(*columns)[key].argmin() == 0
