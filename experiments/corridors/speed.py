"""The paper's largest corridor, 840 maps of 26,151 cells, then half the maps and half the cells.

The mean has detail at every scale, as a real one does, so the largest mesh is chosen. The peer smooths
the same maps on that mesh with SciPy's sparse LU, and builds no corridor.
"""

import time

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

import sphere_dk as sdk
from experiments.corridors.designs import spherical
from experiments.report import header, parser, peak_gb, row


def main() -> None:
    parser(__doc__).parse_args()
    header("maps", "cells", "triangles", "seconds (target 20)", "peak GB so far (target 2)")
    for length, cells in ((840, 13_076), (420, 26_151), (840, 26_151)):
        design = spherical(cells)
        maps = design.draw(length, "moving average", "normal", 0)
        maps += np.sin(design.x @ np.random.default_rng(0).normal(0, 10, (3, 30))).mean(1)
        start = time.perf_counter()
        model = sdk.MeanCorridor().fit(design.x, maps)
        model.interval(design.x)
        row(length, cells, len(model.fitted_mesh), f"{time.perf_counter() - start:.1f}", f"{peak_gb():.2f}")
    basis = sdk.nn.SplineBasis(model.fitted_mesh).sparse(torch.from_numpy(design.x))
    start, matrix = time.perf_counter(), coo_array((basis.values().numpy(), basis.indices().numpy())).tocsr()
    splu((matrix.T @ matrix).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(matrix.T @ maps.T)
    print(f"\nSciPy, smoothing alone: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
