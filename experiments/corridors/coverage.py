"""Coverage and width of 95% corridors, the paper's and the default.

`planar` is §5 of Hu and Li; `sphere` varies the dependence and the number of maps. In each setting the
mesh is cross-validated on one further series, and then kept for all replications.
"""

import itertools
import warnings

import numpy as np

import sphere_dk as sdk
from experiments.corridors.designs import DEPENDENCE, DOMAINS, LAWS, Design, planar, spherical
from experiments.report import header, mean_and_error, parser, row

METHODS = ("cosine", "paper")
COLUMNS = ("default: coverage", "width", "paper's: coverage", "width", "warned")


def study(
    design: Design, length: int, dependence: str, law: str, seeds: range, **place: object
) -> np.ndarray:
    """For each replication: whether each method covered, its mean width, and whether the fit warned."""
    mesh = sdk.MeanCorridor(**place).fit(design.x, design.draw(length, dependence, law, 0)).fitted_mesh
    models, results = [sdk.MeanCorridor(mesh, method=method) for method in METHODS], []
    for seed in seeds:
        maps, result = design.draw(length, dependence, law, seed), []
        for model in models:
            lower, upper = (end.numpy() for end in model.fit(design.x, maps).interval(design.x))
            result += [np.all((lower <= design.mean) & (design.mean <= upper)), np.mean(upper - lower)]
        results.append([*result, model.summary()["warning"] is not None])
    return np.array(results)


def cells(results: np.ndarray) -> list[str]:
    return [
        mean_and_error(column, 3) if at in (0, 2) else f"{column.mean():.3f}"
        for at, column in enumerate(results.T)
    ]


def main() -> None:
    options = parser(__doc__, replications=500)
    options.add_argument("case", choices=["planar", "sphere"])
    options.add_argument("--maps", nargs="+", type=int, default=[200, 400], help="on the sphere")
    options.add_argument("--cells", nargs="+", type=int, default=[10_000, 20_000], help="in the plane")
    args = options.parse_args()
    warnings.filterwarnings("ignore", "The maps show")
    count = args.replications
    print(f"{count} replications a row")
    if args.case == "sphere":
        header("dependence", "maps", *COLUMNS)
        for at, (dependence, length) in enumerate(itertools.product(DEPENDENCE, args.maps), 1):
            row(
                dependence,
                length,
                *cells(
                    study(spherical(500), length, dependence, "normal", range(at * count, (at + 1) * count))
                ),
            )
        return
    header("domain", "cells", "errors", "variance", *COLUMNS)
    settings, results = itertools.product(DOMAINS, args.cells, LAWS, ("constant", "varying")), []
    for at, (domain, size, law, variance) in enumerate(settings, 1):
        length = int(size**0.25 * np.log(size) * np.log(np.log(size)) ** 2)
        design, seeds = planar(domain, size, variance == "varying"), range(at * count, (at + 1) * count)
        results.append(
            study(design, length, "moving average", law, seeds, domain=DOMAINS[domain], planar=True)
        )
        row(domain, size, law, variance, *cells(results[-1]))
    for domain, runs in zip(DOMAINS, np.split(np.concatenate(results), len(DOMAINS)), strict=True):
        row(domain, "all", "", "", *cells(runs))
    row("all", "", "", "", *cells(np.concatenate(results)))


if __name__ == "__main__":
    main()
