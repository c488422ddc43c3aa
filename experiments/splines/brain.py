"""§6.1 of Gu et al. (2025) on the cortical thickness of fsaverage5, then corridors for simulated subjects.

Needs `pip install nilearn`, which ships that template. The medial wall is a hole in the domain.
"""

import time
from collections.abc import Iterator

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy import stats
from scipy.interpolate import BSpline
from torch import Tensor

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row, save
from experiments.splines.cortex import Hemisphere, Subjects, hemisphere, thinning

# The sizes of the paper's two rivals.
THIN_PLATE, TENSOR_SIDE = 2000, 45
Score = tuple[str, object, np.ndarray]


def thin_plate(x: Tensor) -> tuple[Tensor, Tensor]:
    """The design and penalty of a thin-plate spline on the sphere."""
    basis = sdk.nn.MRTS.from_data(x, num_knots=THIN_PLATE)
    return basis(x), basis.roughness.diag()


def tensor_product(x: Tensor) -> tuple[Tensor, Tensor]:
    """The same for cubic P-splines in latitude times cyclic ones in longitude."""
    size, eye = TENSOR_SIDE, np.eye(TENSOR_SIDE)
    lon, lat = (part.numpy() for part in sdk.to_lonlat(x))
    east = BSpline.design_matrix(lon % 360 / 360 * size, np.arange(-3.0, size + 4), 3).toarray()
    east[:, :3] += east[:, size:]
    north = BSpline.design_matrix((lat + 90) / 180 * (size - 3), np.arange(-3.0, size + 1), 3).toarray()
    around, along = np.roll(eye, 1, 0) - 2 * eye + np.roll(eye, -1, 0), np.diff(eye, 2, 0)
    penalty = np.kron(around.T @ around, eye) + np.kron(eye, along.T @ along)
    return torch.from_numpy(east[:, :size, None] * north[:, None]).flatten(1), torch.from_numpy(penalty)


def ridge_errors(design: Tensor, penalty: Tensor, y: Tensor, folds: list[np.ndarray]) -> np.ndarray:
    """Each fold's RMSE at the strength that is best on these same folds, which flatters the method."""
    gram, right, errors = design.T @ design, design.T @ y, []
    strengths = gram.trace() / penalty.trace() * torch.logspace(-4, 0, 5)
    for held in folds:
        part = design[held]
        rest, pull = gram - part.T @ part, right - part.T @ y[held]
        factors = (torch.linalg.cholesky(rest + strength * penalty) for strength in strengths)
        fits = torch.cat([part @ torch.cholesky_solve(pull[:, None], factor) for factor in factors], 1)
        errors.append((fits - y[held, None]).square().mean(0).sqrt().numpy())
    return np.array(errors)[:, np.mean(errors, 0).argmin()]


def cross_validated(brain: Hemisphere, count: int) -> Iterator[Score]:
    """Each method's name, dimension and RMSE in each fold."""
    x, y, domain = brain.x, brain.y, brain.domain
    order = np.random.default_rng(1).permutation(len(y))
    folds = [order % count == k for k in range(count)]
    for name, rival in (("thin plate", thin_plate), ("tensor product", tensor_product)):
        design, penalty = rival(x)
        yield name, len(penalty), ridge_errors(design, penalty, torch.from_numpy(y), folds)
    models = {
        f"quintic, {size} triangles": sdk.SplineSmoother(sdk.Mesh.from_polygon(domain, size), strength="gcv")
        for size in (473, 630)  # the mesh of the paper's setting (i), and about its dimension
    }
    models |= {"SplineSmoother": sdk.SplineSmoother(domain=domain), "Kriging": sdk.Kriging()}
    for name, model in models.items():
        misses = (model.fit(x[~held], y[~held]).predict(x[held]).numpy() - y[held] for held in folds)
        errors = np.array([np.sqrt(np.mean(miss**2)) for miss in misses])
        yield name, model.summary().get("dimension", ""), errors


def table(brain: Hemisphere, folds: int) -> None:
    print(f"{folds}-fold RMSE in mm on {len(brain.y):,} vertices, whose deviation is {brain.y.std():.2f}")
    header("method", "dimension", "mean (deviation) over folds", "CPU seconds in all")
    start = time.process_time()
    for name, dimension, errors in cross_validated(brain, folds):
        row(
            name,
            dimension,
            f"{errors.mean():.4f} ({errors.std(ddof=1):.4f})",
            f"{time.process_time() - start:.0f}",
        )
        start = time.process_time()


def corridors(brain: Hemisphere, count: int, replications: int) -> Figure:
    """Compare two groups, of which one is thinned. The first replication chooses the mesh, and is drawn."""
    x, subjects, truth = brain.x, Subjects(brain), thinning(brain)
    mesh = (
        sdk.MeanCorridor(domain=brain.domain)
        .fit(x, subjects.draw(count, np.random.default_rng(0)))
        .fitted_mesh
    )
    first, second = sdk.MeanCorridor(mesh), sdk.MeanCorridor(mesh)
    figure, results, template = None, {}, []
    for seed in range(replications):
        random = np.random.default_rng(seed)
        controls, patients = subjects.draw(count, random), subjects.draw(count, random) + truth
        test = second.fit(x, patients).test(x, against=first.fit(x, controls))
        peer = stats.ttest_ind(patients, controls).confidence_interval(1 - 0.05 / len(x))
        bounds = {"corridor": (test.lower.numpy(), test.upper.numpy()), "t-tests, Bonferroni": peer}
        for name, (lower, upper) in bounds.items():
            found, covered = (lower > 0) | (upper < 0), (lower <= truth) & (truth <= upper)
            scores = (
                covered.all(),
                found[truth < 0].any(),
                found[truth < 0].mean(),
                np.mean(upper - lower) / 2,
            )
            results.setdefault(name, []).append(scores)
        lower, upper = (end.numpy() for end in first.interval(x))
        template.append(np.sum((brain.y < lower) | (upper < brain.y)))
        figure = figure or picture(brain, truth, test.difference.numpy(), test.significant.numpy(), count)
    print(f"\n{count} simulated subjects a group, {len(mesh):,} triangles, {replications} replications")
    header("95% bounds", "cover everywhere", "find the thinning", "share of it found", "half-width, mm")
    for name, scores in results.items():
        row(name, *(mean_and_error(column, 3) for column in np.transpose(scores)))
    print(f"\nOne group's corridor misses the unsmoothed template at {mean_and_error(template, 1)} vertices")
    return figure


def picture(
    brain: Hemisphere, truth: np.ndarray, change: np.ndarray, found: np.ndarray, count: int
) -> Figure:
    """The inflated hemisphere from the side, with the medial wall in grey."""
    thickness, difference = ("thickness, mm", "viridis", 1, 4), ("difference, mm", "RdBu_r", -0.6, 0.6)
    outward = np.sign(brain.inflated[:, 0].mean() - brain.inflated[~brain.cortex, 0].mean())
    panels = (
        ("fsaverage5, medial", -outward, brain.y, thickness),
        ("fsaverage5, lateral", outward, brain.y, thickness),
        ("Planted thinning", outward, truth, difference),
        (
            f"{count} against {count} simulated subjects;\ndots where the corridor excludes 0",
            outward,
            change,
            difference,
        ),
    )
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    grid, triangles = figure.subplots(2, 2), brain.sphere.triangles.numpy()
    for axes, (title, side, values, (label, colours, low, high)) in zip(grid.flat, panels, strict=True):
        everywhere = np.full(len(brain.cortex), np.nan)
        everywhere[brain.cortex] = values
        drawn = triangles[(side * brain.inflated[triangles, 0].mean(1)).argsort()]  # the farthest first
        plane = brain.inflated[:, 1:] * [side, 1]
        faces = PolyCollection(
            plane[drawn], array=everywhere[drawn].mean(1), clim=(low, high), antialiased=False
        )
        faces.set_cmap(colormaps[colours].with_extremes(bad="0.7"))
        axes.add_collection(faces)
        axes.autoscale()
        axes.set_aspect("equal")
        axes.set_axis_off()
        axes.set_title(title, fontsize=10)
        if axes in grid[:, 1]:
            figure.colorbar(faces, label=label, shrink=0.85)
    axes.scatter(*plane[brain.cortex][found].T, s=1, c="black", linewidths=0)
    return figure


def main() -> None:
    options = parser(__doc__, replications=10)
    options.add_argument("--side", default="left", choices=["left", "right"])
    options.add_argument("--parts", nargs="+", default=["table", "corridors"], choices=["table", "corridors"])
    options.add_argument("--folds", type=int, default=10)
    options.add_argument("--subjects", type=int, default=40, help="in each group")
    args = options.parse_args()
    brain = hemisphere(args.side)
    if "table" in args.parts:
        table(brain, args.folds)
    if "corridors" in args.parts:
        save(corridors(brain, args.subjects, args.replications), args.out, "brain.png")


if __name__ == "__main__":
    main()
