"""The inner loops: factorisation, prediction and growth with n; and the command's start-up."""

import subprocess
import sys

import torch
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

import sphere_dk as sdk
from experiments.report import header, parser, row, seconds
from sphere_dk._threads import serial
from sphere_dk.data.simulate import demo_field, random_points
from sphere_dk.linalg.cholesky import SparseCholesky
from sphere_dk.splines.space import SplineSpace


def main() -> None:
    parser(__doc__).parse_args()
    header("work", "measured", "target")
    square = torch.randn(2000, 2000, dtype=torch.float64)
    dense = 2 * 2000**3 / seconds(lambda: square @ square)
    row("dense float64 product", f"{dense / 1e9:.0f} GFLOP/s", "")
    for space in map(SplineSpace, map(sdk.Mesh.icosahedron, (4, 5))):
        blocks = space.restrict(space.pieces.energy(torch.tensor([1.0, 2, 1]).double()))
        plan = space.plan
        with serial():  # as in a fit
            ours = seconds(lambda plan=plan, blocks=blocks: SparseCholesky(plan, blocks))
        row(
            f"factorisation, {space.dimension:,} unknowns",
            f"{ours:.2f} s, {plan.flops / ours / dense:.0%} of the dense rate",
            "55%" if space.dimension > 50_000 else "",
        )
        if space.dimension < 50_000:
            matrix = space.assemble(blocks)
            matrix = coo_array((matrix.values().numpy(), matrix.indices().numpy())).tocsc()
            theirs = seconds(
                lambda matrix=matrix: splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}), 1
            )
            row("the same by SciPy's SuperLU", f"{theirs:.2f} s", "")

    x, model = random_points(2_000_000), sdk.SplineSmoother(sdk.Mesh.icosahedron(4), strength=1e-3)
    small, large = (seconds(lambda n=n: model.fit(x[:n], x[:n, 2]), 1) for n in (200_000, 2_000_000))
    row("2 million points over 200,000, same mesh", f"{large / small:.1f} times", "11")
    row("prediction", f"{len(x) / seconds(lambda: model.predict(x)) / 1e6:.2f} million a second", "2")
    row(
        "with standard errors",
        f"{len(x) / seconds(lambda: model.predict(x, return_std=True), 1) / 1e6:.2f} million a second",
        "0.3",
    )
    lon, lat, y = demo_field(50_000)
    for place, seen in (("all over the globe", abs(lat) <= 90), ("with a third of it empty", lon % 180 > 60)):
        kriging = sdk.Kriging().fit(sdk.to_xyz(lon=lon[seen], lat=lat[seen]), y[seen])
        taken = seconds(lambda kriging=kriging: kriging.predict(x[:1_000_000], return_std=True), 1)
        row(
            f"kriging a million points with errors, from {seen.sum():,} sites {place}", f"{taken:.1f} s", "10"
        )
    command = [sys.executable, "-m", "sphere_dk", "--help"]
    row(
        "sphere-dk --help",
        f"{seconds(lambda: subprocess.run(command, capture_output=True, check=True)):.2f} s",
        "1",
    )


if __name__ == "__main__":
    main()
