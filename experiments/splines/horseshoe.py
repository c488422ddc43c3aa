"""A reconstruction of §5.2 and §5.3 of Gu et al. (2025): leakage across a horseshoe, and the bootstrap.

The paper gives m₃ and σ₂ but only draws the domain. Ours is the set on which m₃ is Ramsay's horseshoe:
in (x₁, x₃), two arms and a bend about (-0.84, 0), wrapped round the sphere and sheared as the paper says.
"""

import numpy as np
import shapely
import torch
from matplotlib.figure import Figure
from torch import Tensor

import sphere_dk as sdk
from experiments.report import header, mean_and_error, parser, row, save
from sphere_dk.data.simulate import random_points
from sphere_dk.geometry.domain import Domain

BEND, INNER, OUTER, TIP, SHEAR = -0.84, 0.03, 0.15, 0.9, 1 / 6
TABLE_3 = {400: (17.69, 95.68), 900: (9.72, 53.36), 2500: (4.94, 31.64)}  # TSSS d = 2, thin plate; c = 0.5
TABLE_4 = {
    (900, 0.5): (0.974, 0.490),
    (900, 0.75): (0.975, 0.734),
    (2500, 0.5): (0.978, 0.335),
    (2500, 0.75): (0.980, 0.503),
}


def outline() -> shapely.Polygon:
    turn, arm = np.linspace(np.pi / 2, 3 * np.pi / 2, 40), np.linspace(TIP, BEND, 60, endpoint=False)

    def edge(radius: float) -> np.ndarray:
        return np.c_[
            np.r_[arm, BEND + radius * np.cos(turn), arm[::-1]],
            radius * np.r_[arm * 0 + 1, np.sin(turn), arm * 0 - 1],
        ]

    a, c = np.concatenate([edge(OUTER), edge(INNER)[::-1]]).T
    lon, lat = np.degrees(np.arctan2(np.sqrt(1 - a**2 - c**2), a)), np.degrees(np.arcsin(c))
    return shapely.Polygon(np.c_[lon - SHEAR * (90 - lat), lat])


DOMAIN = Domain.of(outline())


def m3(x: Tensor) -> Tensor:
    lon, lat = sdk.to_lonlat(x)
    a, _, c = sdk.to_xyz(lon=lon + SHEAR * (90 - lat), lat=lat).unbind(-1)
    return torch.where(a >= BEND, (0.08 * np.pi - BEND + a) * c.sign(), -0.16 * torch.atan(c / (a - BEND)))


def sites(n: int, seed: int) -> Tensor:
    x = random_points(30 * n, seed)
    return x[DOMAIN.admit(x, 0)[1]][:n]


def values(x: Tensor, level: float, seed: int) -> Tensor:
    spread = 1 - (1.5 * (x[:, 0] + 1) ** 2 + x[:, 1] ** 2 + x[:, 2] ** 2) / 30
    return m3(x) + level * spread * torch.from_numpy(np.random.default_rng([seed, 1]).standard_normal(len(x)))


def leakage(grid: Tensor, paper: dict, replications: int) -> None:
    models = [sdk.SplineSmoother(domain=DOMAIN), sdk.SplineSmoother(), sdk.SplineSmoother(degree=2, **paper)]
    header(
        "n",
        "default, domain",
        "default, no domain",
        "ratio",
        "d = 2, CV",
        "paper: d = 2",
        "paper: thin plate",
    )
    for n, published in TABLE_3.items():
        errors = []
        for seed in range(1, replications + 1):
            x = sites(n, seed)
            fits = (model.fit(x, values(x, 0.5, seed)).predict(grid) for model in models)
            errors.append([1e3 * float((fit - m3(grid)).square().mean()) for fit in fits])
        inside, without, quadratic = np.transpose(errors)
        ratio = f"{without.mean() / inside.mean():.1f}"
        row(n, mean_and_error(inside), mean_and_error(without), ratio, mean_and_error(quadratic), *published)


def coverage(grid: Tensor, model: sdk.SplineSmoother, replications: int) -> None:
    header("n", "c", "99% normal", "99% percentile", "width", "paper: coverage", "paper: width")
    for (n, level), published in TABLE_4.items():
        results = []
        for seed in range(1, replications + 1):
            x = sites(n, seed)
            model.fit(x, values(x, level, seed))
            bounds = [model.interval(grid, 0.99, kind) for kind in ("bootstrap", "percentile")]
            covered = [((lower < m3(grid)) & (m3(grid) < upper)).double().mean() for lower, upper in bounds]
            results.append([*covered, (bounds[0][1] - bounds[0][0]).mean()])
        row(n, level, *(mean_and_error(column, 3) for column in np.transpose(results)), *published)


def standard_errors(grid: Tensor, model: sdk.SplineSmoother, replications: int) -> Figure:
    x, fits, errors = sites(3065, 0), [], []
    for seed in range(1, replications + 1):
        lower, upper = model.fit(x, values(x, 0.5, seed)).interval(grid, kind="bootstrap")
        fits.append((lower + upper) / 2)
        errors.append(model.replicates(grid).std(-1))
    panels = {
        "Monte Carlo": torch.stack(fits).std(0),
        "Bootstrap, mean": torch.stack(errors).mean(0),
        "Bootstrap, median": torch.stack(errors).median(0).values,
    }
    ratio = (panels["Bootstrap, mean"] / panels["Monte Carlo"]).median()
    print(f"\nBootstrap over Monte-Carlo standard error: {ratio:.2f}")
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    for axes, (title, error) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        dots = axes.scatter(
            *sdk.to_lonlat(grid), c=error, s=2, vmin=0, vmax=panels["Monte Carlo"].quantile(0.995)
        )
        axes.set(title=title, ylabel="latitude", aspect="equal")
    axes.set_xlabel("longitude")
    figure.colorbar(dots, ax=figure.axes, label="standard error")
    return figure


def main() -> None:
    args = parser(__doc__, replications=100).parse_args()
    grid = sites(11_986, 10_000)
    paper = {"mesh": 58, "domain": DOMAIN, "space": "sum", "strength": "cv"}
    print(f"PMSE × 10³ ± Monte-Carlo error, {args.replications} replications")
    leakage(grid, paper, args.replications)
    for undersmooth in ("auto", 1, 100):
        print(f"\nThe bootstrap with undersmooth={undersmooth}:")
        model = sdk.SplineSmoother(degree=3, bootstrap=100, undersmooth=undersmooth, **paper)
        coverage(grid, model, args.replications)
    save(standard_errors(grid, model, 2 * args.replications), args.out, "horseshoe-errors.png")


if __name__ == "__main__":
    main()
