"""Huber's loss with 2.5% gross outliers, against least squares on the same data without them."""

import numpy as np
import torch

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row
from experiments.splines.sphere import FUNCTIONS, GRID, pmse, sample


def main() -> None:
    args = parser(__doc__, replications=30).parse_args()
    print(f"RMSE ± Monte-Carlo error, {args.replications} replications; outliers are 5 to 20 too high")
    header("field", "n", "squared, clean", "Huber, outliers", "ratio", "squared, outliers")
    for name, n in (("m1", 900), ("m1", 2500), ("m2", 2500), ("m1", 20_000)):
        errors = []
        for seed in range(args.replications):
            (x, y), draws = sample(name, n, 0.5, seed), np.random.default_rng(seed)
            spoilt = y + torch.from_numpy((np.arange(n) % 40 == 0) * draws.uniform(5, 20, n))
            cases = ("squared", y), ("huber", spoilt), ("squared", spoilt)
            fits = (sdk.SplineSmoother(loss=loss).fit(x, values).predict(GRID) for loss, values in cases)
            errors.append([pmse(fit, FUNCTIONS[name](GRID)) ** 0.5 for fit in fits])
        clean, huber, squared = np.transpose(errors)
        ratio = f"{huber.mean() / clean.mean():.2f}"
        row(name, n, mean_and_error(clean, 4), mean_and_error(huber, 4), ratio, mean_and_error(squared, 4))


if __name__ == "__main__":
    main()
