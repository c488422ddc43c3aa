"""§6 of Angers and Kim (2005) on NASA JPL's ELEMENTS.COMET: the normals of long-period orbits.

The paper used the 658 single-apparition comets of an older catalogue, so its figures are not ours to
match. As there, the normals fall in 25 × 25 cells, and K runs from 1 to 10 with the prior of Example 4.4;
frequencies are divided by area, and the remainder is absorbed in the noise.
"""

import numpy as np
import pandas as pd
import torch

import sphere_dk as sdk
from experiments.report import data_file, header, parser, row, save
from sphere_dk.inference.batch import Batch
from sphere_dk.models.bayes.manifolds import Manifold
from sphere_dk.models.bayes.mixture import Evidence, Expansion

CELLS, DEGREES, PRIORS = 25, range(1, 11), (0.5, 0.8, 0.9, 0.995)


def orbits() -> pd.DataFrame:
    """Comets with periods over 200 years, or unbound."""
    path = data_file("ELEMENTS.COMET")
    table = pd.read_fwf(
        path, widths=[len(rule) + 1 for rule in path.read_text().splitlines()[1].split()], skiprows=[1]
    )
    return table[table["q"] > 200 ** (2 / 3) * (1 - table["e"])]


def analyse(lon: np.ndarray, lat: np.ndarray) -> list[object]:
    """K by Bayes factor, K by Schwarz's criterion, the best prior p, p* under it, and p* under p = 1/2."""
    counts, south, west = np.histogram2d(lat, lon % 360, CELLS, [[-90, 90], [0, 360]])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    north, east = (edges[:-1, None] + (nodes + 1) / 2 * (edges[1] - edges[0]) for edges in (south, west))
    lats, lons = np.broadcast_arrays(north[:, None, :, None], east[None, :, None, :])
    mass = torch.from_numpy(np.cos(np.radians(lats)) * np.outer(weights, weights)).reshape(-1, 16)
    x, areas = sdk.to_xyz(lon=lons, lat=lats).reshape(-1, 16, 3), mass.sum(1) / mass.sum() * 4 * np.pi
    terms = Expansion(Manifold.named("sphere"), DEGREES[-1], "paper", zonal=False)
    averages = (terms.manifold.basis(terms.degree)(x) * mass[..., None]).sum(1) / mass.sum(1, keepdim=True)
    density = torch.from_numpy(counts.ravel() / counts.sum()) / areas - 1 / (4 * np.pi)
    cells = Batch(x[:, 0], density[:, None], areas / areas.mean(), x[:, 0, :0])
    evidence = Evidence([cells], terms, "ignore", lambda part: averages)
    fits = {(k, p): evidence.posterior(k, "paper", p, 1.0) for k in DEGREES for p in PRIORS}
    degree, prior = max(fits, key=lambda key: fits[key].evidence)
    chances = (f"{fits[degree, p].probabilities[0]:.3g}" for p in (prior, 0.5))
    return [degree, DEGREES[np.argmax(evidence.schwarz(DEGREES))], prior, *chances]


def main() -> None:
    args, table = parser(__doc__).parse_args(), orbits()
    print("The catalogue is today's, and differs from the paper's.")
    header("comets", "n", "K, Bayes factor", "K, Schwarz", "best prior p", "p*", "p* from p = 1/2")
    row("the paper's", 658, 6, 4, 0.995, "1 - 1e-10", "")
    for name, rows in {"all long-period": table, "without sungrazers": table[table["q"] > 0.1]}.items():
        lon, lat = rows["Node"].to_numpy() - 90, 90 - rows["i"].to_numpy()
        row(name, len(rows), *analyse(lon, lat))
    density = sdk.histospline(sdk.to_xyz(lon=lon, lat=lat))
    save(
        sdk.plot.density_map(
            *(part.numpy() for part in density[:3]), title="Orbit normals, without sungrazers"
        ),
        args.out,
        "comets.png",
    )


if __name__ == "__main__":
    main()
