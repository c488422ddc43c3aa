"""FunctionalGLS on a 64 × 128 grid to degree 30, memory estimated, beside NumPy's ordinary least squares."""

import time

import numpy as np

import sphere_dk as sdk
from experiments.report import header, parser, peak_gb, row
from sphere_dk.data.simulate import long_memory_maps


def main() -> None:
    parser(__doc__).parse_args()
    lon, lat = np.meshgrid(
        np.arange(128) * 360 / 128, np.degrees(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))
    )
    x, model = sdk.to_xyz(lon=lon.ravel(), lat=lat.ravel()), sdk.FunctionalGLS(degree=30)
    header("maps", "seconds (target 15 for 500)", "peak GB so far", "least squares, seconds")
    for length in (500, 5000):
        covariates = np.random.default_rng(0).standard_normal((length, 2))
        maps, start = long_memory_maps(x, length, np.linspace(0.8, 0.2, 36)).numpy(), time.perf_counter()
        model.fit(x, maps, covariates).coefficients(x, return_std=True)
        middle = time.perf_counter()
        np.linalg.pinv(np.c_[np.ones(length), covariates]) @ maps
        row(length, f"{middle - start:.1f}", f"{peak_gb():.2f}", f"{time.perf_counter() - middle:.2f}")


if __name__ == "__main__":
    main()
