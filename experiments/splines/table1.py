"""Table 1 of Gu et al. (2025): the paper's settings and our default, beside the published figures."""

import numpy as np

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row
from experiments.splines.published import TABLE_1
from experiments.splines.sphere import SIZES, replicate


def main() -> None:
    options = parser(__doc__, replications=100)
    options.add_argument("--methods", nargs="+", default=["d = 3", "d by CV", "default"])
    options.add_argument("--levels", nargs="+", type=float, default=[0.5, 0.75])
    args = options.parse_args()
    paper = {"mesh": sdk.Mesh.octahedron(1), "space": "sum", "strength": "cv"}
    models = {
        "d = 3": sdk.SplineSmoother(degree=3, **paper),
        "d by CV": sdk.SplineSmoother(degree="cv", **paper),
        "default": sdk.SplineSmoother(),
    }
    print(f"PMSE × 10³ ± Monte-Carlo error, {args.replications} replications")
    for (name, level), published in TABLE_1.items():
        if level not in args.levels:
            continue
        header(
            f"{name}, c = {level}",
            *(f"n = {n}" for n in SIZES),
            "over the paper's",
            "unweighted",
            "CPU s",
            "95% coverage",
        )
        for method, figures in published.items():
            row(f"paper, {method}", *figures, "", "", "", "")
        for method in args.methods:
            runs = [replicate(models[method], name, n, level, args.replications) for n in SIZES]
            means = {key: np.array([np.mean(run[key]) for run in runs]) for key in runs[0]}
            # The default stands against the best entry of each column.
            theirs = published.get(method, np.min(list(published.values()), 0))
            columns = (
                means["pmse"] / theirs,
                means["unweighted"] / theirs,
                means["seconds"],
                means["coverage"],
            )
            summaries = (" / ".join(f"{value:.3f}" for value in column) for column in columns)
            row(f"ours, {method}", *(mean_and_error(run["pmse"]) for run in runs), *summaries)


if __name__ == "__main__":
    main()
