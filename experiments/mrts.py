"""MRTS on one thread, 2,000 knots by 1,400 functions, beside SciPy and the one product it cannot avoid."""

import torch
from scipy.special import spence

import sphere_dk as sdk
from experiments.report import header, parser, peak_gb, row, seconds
from sphere_dk.data.simulate import random_points

KNOTS, FUNCTIONS, POINTS = 2000, 1400, 10_240


def main() -> None:
    parser(__doc__).parse_args()
    torch.set_num_threads(1)
    knots, x = random_points(KNOTS), random_points(POINTS, seed=1)
    basis, kernel = sdk.nn.MRTS(knots, FUNCTIONS), torch.rand(1024, KNOTS)
    projection, exact = basis.projection.float(), basis(x)
    header("work", "measured", "target")
    row("build", f"{seconds(lambda: sdk.nn.MRTS(knots, FUNCTIONS), 2):.2f} s", "4 s")
    for name, count, work, target in (
        ("a point, float32", POINTS, lambda: basis(x.float()), "0.15 ms"),
        ("the matrix product alone", 1024, lambda: kernel @ projection, ""),
        ("a point, float64", POINTS, lambda: basis(x), ""),
        (
            "a point, SciPy's spence",
            1024,
            lambda: spence((1 - x[:1024] @ knots.T).numpy() / 2) @ basis.projection.numpy(),
            "",
        ),
    ):
        row(name, f"{1e3 * seconds(work) / count:.3f} ms", target)
    error = (basis(x.float()) - exact).std(0)[1:] / exact.std(0)[1:]
    row("float32 error of the worst function", f"{error.max():.2%}", "")
    features = basis.first(200)(random_points(10**6).float())
    peak, result = peak_gb(), features.nbytes / 1e9
    row(
        "peak memory, a million points × 200 functions",
        f"{peak:.2f} GB, {result:.2f} of it the result",
        "bounded",
    )


if __name__ == "__main__":
    main()
