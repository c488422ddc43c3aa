import torch

from sphere_dk.data.simulate import random_points
from sphere_dk.models.expected import Expected


def test_an_expected_site_is_predicted_once_and_only_with_its_own_covariates():
    x, covariates, counts = random_points(50), torch.arange(50.0).double()[:, None], []

    def predict(points, given):
        counts.append(len(points))
        return points + given, 2 * given

    held = torch.tensor([3, 7, 7, 45])
    expected = Expected(predict, x[held], covariates[held])
    for rows, shift, fresh in ((slice(40), 0, [40]), (held, 0, [1]), (held, 0, []), (held, 1, [4])):
        counts.clear()
        results = expected(x[rows], covariates[rows] + shift)
        assert counts == fresh
        torch.testing.assert_close(results, predict(x[rows], covariates[rows] + shift), rtol=0, atol=0)
