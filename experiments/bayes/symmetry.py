"""BayesSmoother on zonal and non-zonal fields, beside the plain spline; then 100,000 points to degree 30."""

import time

import numpy as np
import torch

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row
from sphere_dk.data.simulate import random_points

FIELDS = {
    "zonal, smooth": lambda x: torch.sin(3 * x[:, 2]) + x[:, 2] ** 2,
    "zonal, a jet": lambda x: torch.exp(-(((x[:, 2] - 0.5) / 0.2) ** 2)),
    "non-zonal, smooth": lambda x: x[:, 2] + x[:, 0] * x[:, 1],
    "non-zonal, a bump": lambda x: x[:, 2] + 2 * torch.exp(8 * (x[:, 0] - 1)),
}
NEW = random_points(1000, seed=10**6)


def main() -> None:
    args = parser(__doc__, replications=100).parse_args()
    print(f"400 points, noise 0.2, {args.replications} replications")
    header("field", "symmetry probability", "RMSE", "the spline's RMSE", "95% coverage")
    for name, field in FIELDS.items():
        results, truth = [], field(NEW)
        for seed in range(1, args.replications + 1):
            x = random_points(400, seed)
            y = field(x) + torch.from_numpy(np.random.default_rng([seed, 1]).normal(0, 0.2, 400))
            bayes, spline = sdk.BayesSmoother().fit(x, y), sdk.ManifoldSpline().fit(x, y)
            errors = [(model.predict(NEW) - truth).square().mean().sqrt() for model in (bayes, spline)]
            lower, upper = bayes.interval(NEW)
            results.append(
                [bayes.symmetry_probability, *errors, ((lower < truth) & (truth < upper)).double().mean()]
            )
        row(name, *(mean_and_error(column, 3) for column in np.transpose(results)))
    x = random_points(100_000)
    y, start = FIELDS["non-zonal, a bump"](x) + 0.2 * torch.randn(len(x), dtype=x.dtype), time.perf_counter()
    sdk.BayesSmoother(degree=30).fit(x, y)
    middle = time.perf_counter()
    np.linalg.lstsq(sdk.nn.Harmonics(30)(x[::5]).numpy(), y[::5].numpy())
    print(f"\n100,000 points to degree 30: {middle - start:.1f} s (target 20).")
    print(f"NumPy's plain least squares on a fifth of them: {time.perf_counter() - middle:.1f} s.")


if __name__ == "__main__":
    main()
