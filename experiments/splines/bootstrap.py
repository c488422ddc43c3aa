"""Coverage and width of the bootstrap's 95% intervals, with the undersmoothing chosen or given.

m1 and m2 are those of §5.1 of Gu et al. (2025). The bump is 15° wide, and its noise is three times as large
at one pole as at the other.
"""

import numpy as np
import torch
from torch import Tensor

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row
from experiments.splines.sphere import SIZES, m1, m2, sample
from sphere_dk.geometry.sites import fibonacci

SITES = fibonacci(2000)


def bump(x: Tensor) -> Tensor:
    return x[:, 1] + 2 * torch.exp((x[:, 0] - 1) / np.radians(15) ** 2)


def uneven(n: int, seed: int) -> tuple[Tensor, Tensor]:
    """The bump, with skewed noise."""
    x, noise = sample("m1", n, 0, seed)[0], np.random.default_rng([seed, n]).gamma(4, 0.5, n) - 2
    return x, bump(x) + (0.3 + 0.15 * x[:, 2]) * torch.from_numpy(noise)


CASES = {
    "m1, c = 0.5": (m1, lambda n, seed: sample("m1", n, 0.5, seed)),
    "m2, c = 0.75": (m2, lambda n, seed: sample("m2", n, 0.75, seed)),
    "bump": (bump, uneven),
}


def scores(model: sdk.SplineSmoother, truth: Tensor) -> list[float]:
    """Coverage and width of the normal interval, the percentile one and the Bayesian one; and the factor."""
    result = []
    for kind in ("bootstrap", "percentile", "field"):
        lower, upper = model.interval(SITES, kind=kind)
        result += [((lower < truth) & (truth < upper)).double().mean(), (upper - lower).mean()]
    return [*map(float, result), model.summary()["undersmooth"]]


def main() -> None:
    options = parser(__doc__, replications=100)
    options.add_argument("--undersmooth", type=float, help="a fixed factor, in place of the chosen one")
    options.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    args = options.parse_args()
    model = sdk.SplineSmoother(bootstrap=100, undersmooth=args.undersmooth or "auto")
    print(f"Coverage ± Monte-Carlo error (mean width), {args.replications} replications")
    header("field", "n", "bootstrap", "percentile", "field", "undersmooth")
    for name in args.cases:
        function, draw = CASES[name]
        for n in SIZES:
            seeds = range(1000, 1000 + args.replications)
            runs = np.array([scores(model.fit(*draw(n, seed)), function(SITES)) for seed in seeds]).T
            cells = (f"{mean_and_error(runs[at], 3)} ({runs[at + 1].mean():.2f})" for at in (0, 2, 4))
            row(name, n, *cells, f"{runs[6].min():.0f} to {runs[6].max():.0f}")


if __name__ == "__main__":
    main()
