"""§4 of Ovalle-Muñoz and Ruiz-Medina, with ordinary least squares beside it, and two checks of coverage.

Log-Gaussian maps with errors in eight degrees; two covariates that are fractional Brownian motions with
Hurst exponents 1/2 and 1/4; harmonics of degree 1 as coefficient maps. The paper shows its memory
sequences only in a figure, so ours run evenly between 0.1 and 0.9.
"""

import numpy as np
import torch

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row
from sphere_dk.data.simulate import fractional_noise, long_memory_maps, random_points
from sphere_dk.geometry.sites import fibonacci

X, NEW, RISING = fibonacci(300), random_points(100), np.linspace(0.1, 0.9, 8)
CASES = [
    (name, alpha, length)
    for name, alpha in (("rising", RISING), ("falling", RISING[::-1]))
    for length in (110, 300, 500)
]
CASES += [("α = 0.7", np.full(8, 0.7), 300), ("white", np.zeros(8), 300)]


def replicate(alpha: np.ndarray, length: int, seed: int) -> dict[str, list[float]]:
    """For each method: the coefficients' RMSE, their coverage, the memory's error and the response's."""
    covariates = fractional_noise([0.0, -0.5], length, seed + 10**6).cumsum(1).T
    covariates = (covariates - covariates.mean(0)) / covariates.std(0)
    maps = (covariates @ X[:, :2].T / 2 + long_memory_maps(X, length, alpha.copy(), seed=seed) / 2).exp()
    truth, results = NEW[:, :2].T / 2, {}
    for name, memory in {
        "least squares": 0,
        "known": alpha.copy(),
        "contrast": "contrast",
        "REML": "reml",
    }.items():
        model = sdk.FunctionalGLS(7, memory, "exp", horizon=1).fit(X, maps, covariates)
        lower, upper = model.interval(NEW)
        results[name] = [
            float(((lower + upper) / 2 - truth).square().mean().sqrt()),
            float(((lower < truth) & (truth < upper)).double().mean()),
            float((model.memory - torch.from_numpy(alpha.copy())).abs().mean()),
            float((model.predict(NEW, covariates[::10]) - (covariates[::10] @ truth).exp()).abs().mean()),
        ]
    return results


def main() -> None:
    options = parser(__doc__, replications=100)
    options.add_argument("--cases", nargs="+", default=[case[0] for case in CASES])
    args = options.parse_args()
    print(f"{args.replications} replications")
    header("memory", "T", "method", "RMSE of β", "95% coverage", "error in α", "error of exp(Xβ)")
    for name, alpha, length in (case for case in CASES if case[0] in args.cases):
        runs = [replicate(alpha, length, seed) for seed in range(args.replications)]
        for method in runs[0]:
            row(
                name,
                length,
                method,
                *(mean_and_error(c, 3) for c in np.transpose([run[method] for run in runs])),
            )


if __name__ == "__main__":
    main()
