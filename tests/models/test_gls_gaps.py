"""Intervals hold where records differ. Errors are independent in space, so one fit gives many trials."""

import pytest
import torch

import sphere_dk as sdk
from sphere_dk.data.simulate import fractional_noise, random_points

X = random_points(800)
HALF = X[:, 0] > 0
TREND = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(
    ("alpha", "missing"),
    [
        (0.0, slice(140)),
        (0.6, slice(140)),
        (0.6, slice(30, 170)),
        (0.6, slice(0, None, 2)),
        (0.0, slice(196)),
    ],
)
def test_intervals_cover_where_records_have_gaps(alpha, missing):
    maps = fractional_noise([alpha] * len(X), 200).T.clone()
    maps[missing, HALF] = torch.nan
    model = sdk.FunctionalGLS(1, memory=alpha).fit(X, maps, TREND)
    lower, upper = model.interval(X)
    covered = (lower * upper < 0)[0].double()
    assert [covered[HALF].mean(), covered[~HALF].mean()] == pytest.approx([0.95, 0.95], abs=0.03)

    mean, std = model.predict(X, [[0.9]], return_std=True)
    seen = maps[:, HALF][:, 0].isfinite()
    if alpha:
        assert (mean / std)[0, HALF].square().mean() == pytest.approx(1, abs=0.25)
    else:  # the textbook's standard error
        design = torch.nn.functional.pad(TREND[seen], (1, 0), value=1.0)
        noise = torch.linalg.lstsq(design, maps[seen][:, HALF], driver="gels").residuals / (len(design) - 2)
        row = design.new_tensor([1, 0.9])
        wanted = (noise * (row @ (design.T @ design).inverse() @ row)).sqrt()
        torch.testing.assert_close(std[0, HALF], wanted, atol=0, rtol=0.02)
    each = model.predict_each(X, torch.full((len(X), 1), 0.9), return_std=True)
    torch.testing.assert_close(each[1][HALF], std[0, HALF], atol=0, rtol=0.02)


def test_a_record_that_never_sees_a_covariate_change_is_left_out():
    maps = fractional_noise([0.0] * len(X), 200).T.clone()
    maps[:140, HALF] = torch.nan
    with pytest.warns(UserWarning, match="left out"):
        model = sdk.FunctionalGLS(1, memory=0.0).fit(X, maps, (TREND > 0).double())
    assert model.summary()["points"] == (~HALF).sum()
