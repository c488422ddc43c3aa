"""DeepKriging beside kriging on 8,000 simulated values: with outliers, and with a covariate that acts non-linearly.

The error is against the clean truth at 2,000 further sites. `real_files` has the real fields.
"""

import time

import torch

import sphere_dk as sdk
from experiments.report import header, parser, row
from sphere_dk.data.simulate import random_points

MODELS = {
    "Kriging": sdk.Kriging,
    "DeepKriging": sdk.DeepKriging,
    "kriging=False": lambda: sdk.DeepKriging(kriging=False),
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sites", type=int, default=8000)
    options.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    args = options.parse_args()
    torch.manual_seed(0)
    x = random_points(args.sites + 2000)
    waves = torch.randn(3, 200, dtype=x.dtype) * torch.logspace(0, 1.3, 200)
    field = ((x @ waves + 7 * torch.rand(200)).cos() / waves.norm(dim=0)).sum(1) / 4
    z = torch.randn(len(x), 1, dtype=x.dtype) + x[:, 2:]
    noise = 0.2 * torch.randn(len(x))
    gross = 8 * torch.randn(len(x)) * (torch.rand(len(x)) < 0.025)
    cases = {"outliers": (field, noise + gross, None), "covariate": (field + (2 * z[:, 0]).cos(), noise, z)}
    header("case", *args.models)
    for name, (truth, errors, covariates) in cases.items():
        train, test = (None, None) if covariates is None else covariates.split([args.sites, 2000])
        cells = []
        for model in args.models:
            start = time.process_time()
            fit = MODELS[model]().fit(x[:-2000], (truth + errors)[:-2000], covariates=train)
            error = (fit.predict(x[-2000:], test) - truth[-2000:]).square().mean().sqrt()
            cells.append(f"{error:.3f} ({time.process_time() - start:.0f} s)")
        row(name, *cells)


if __name__ == "__main__":
    main()
