"""Table 2 of Gu et al. (2025): fixed and cross-validated degrees on three meshes."""

import numpy as np

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row
from experiments.splines.published import TABLE_2
from experiments.splines.sphere import SIZES, replicate


def main() -> None:
    options = parser(__doc__, replications=100)
    options.add_argument("--triangles", nargs="+", type=int, default=[8, 32, 128], choices=[8, 32, 128])
    options.add_argument("--levels", nargs="+", type=float, default=[0.5, 0.75])
    args = options.parse_args()
    print(f"PMSE × 10³ ± Monte-Carlo error (the paper's), {args.replications} replications")
    for triangles in args.triangles:
        refinements = (8, 32, 128).index(triangles)
        mesh = sdk.Mesh.octahedron(refinements)
        models = {
            d: sdk.SplineSmoother(mesh, degree=d, space="sum", strength="cv") for d in (2, 3, 4, 5, "cv")
        }
        for (name, level), published in TABLE_2.items():
            if level not in args.levels:
                continue
            header(
                f"{name}, c = {level}, N = {triangles}", *(f"n = {n}" for n in SIZES), "mean ratio", "worst"
            )
            for degree, figures in published.items():
                theirs = figures[3 * refinements : 3 * refinements + 3]
                runs = [replicate(models[degree], name, n, level, args.replications) for n in SIZES]
                cells = (
                    f"{mean_and_error(run['pmse'])} ({value})"
                    for run, value in zip(runs, theirs, strict=True)
                )
                ratios = np.mean([run["pmse"] for run in runs], 1) / theirs
                row(f"d = {degree}", *cells, f"{ratios.mean():.2f}", f"{ratios.max():.2f}")
            chosen = (np.bincount(run["degree"], minlength=6)[2:].tolist() for run in runs)
            row("times d = 2, 3, 4, 5 chosen", *chosen, "", "")


if __name__ == "__main__":
    main()
