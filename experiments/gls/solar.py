"""A reconstruction of §5 of Ovalle-Muñoz and Ruiz-Medina: solar flux on pressure, by 5-fold cross-validation.

The paper regresses on a pressure map and gives no reduction to scalars; we take its harmonic
coefficients of degrees 0 to 2 and order 0. Its flux, (29) plus Gaussian errors of deviation 160 W/m², is
not positive, so the link is the identity. Folds are runs of days, left out as missing maps.
"""

import numpy as np
import torch

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row
from sphere_dk.data.simulate import long_memory_maps
from sphere_dk.geometry.sites import fibonacci

X, MEMORY, DAYS = fibonacci(800), np.linspace(0.3, 0.9, 8), torch.arange(265.0, 447).double()[:, None]


def replicate(seed: int) -> dict[str, list[float]]:
    """Each method's mean absolute error on held-out days, against the noisy flux and against its mean."""
    latitude, season = X[:, 2].asin(), torch.sin(2 * np.pi * (DAYS - 81) / 365)
    mean = 1361 * 0.8 / np.pi * torch.cos(latitude - np.radians(23.45) * season).clamp(min=0)
    heights = 9000 + 3000 * season * latitude.sin()
    errors = [long_memory_maps(X, len(DAYS), MEMORY, [1 / 8] * 8, seed=2 * seed + part) for part in (0, 1)]
    flux = mean + 160.2262 * errors[0]
    pressure = 1013.25 * torch.exp(-0.029 * 9.81 * heights / (8.314 * 288)) + 49.6453 * errors[1]
    covariates, results = pressure @ sdk.nn.Harmonics(2)(X)[:, [0, 2, 6]] / len(X), {}
    for name, memory in {"least squares": 0, "known": MEMORY, "contrast": "contrast", "REML": "reml"}.items():
        predicted = torch.empty_like(flux)
        for fold in torch.arange(len(DAYS)).chunk(5):
            model = sdk.FunctionalGLS(7, memory, horizon=1).fit(
                X, flux.index_fill(0, fold, torch.nan), covariates
            )
            predicted[fold] = model.predict(X, covariates[fold])
        results[name] = [float((predicted - target).abs().mean()) for target in (flux, mean)]
    return results


def main() -> None:
    args = parser(__doc__, replications=20).parse_args()
    runs = [replicate(seed) for seed in range(args.replications)]
    print(f"Mean absolute error in W/m², {args.replications} replications")
    header("method", "against the flux", "against its mean")
    for method in runs[0]:
        row(method, *(mean_and_error(column, 1) for column in np.transpose([run[method] for run in runs])))


if __name__ == "__main__":
    main()
