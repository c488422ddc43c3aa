"""The corridors of a comparison: of one series, or of two that must be smoothed alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sphere_dk.data.arrays.comparison import Comparison, observed_near, on_cells
from sphere_dk.data.arrays.series import Series
from sphere_dk.data.arrays.times import cycle_length
from sphere_dk.data.grid import domain_of
from sphere_dk.geometry.points import to_xyz
from sphere_dk.models.corridor.model import MeanCorridor


def fit_comparison(
    comparison: Comparison,
    corridor: Callable[..., MeanCorridor] = MeanCorridor,
    *,
    domain: Any = None,
    seasonal: bool | int = False,
    device: Any = "cpu",
    progress: Callable[[str], None] | None = None,
) -> tuple[MeanCorridor, MeanCorridor | None, np.ndarray]:
    """The series' corridor, the baseline's if there is one, and which cells ``(n,)`` both have observed.

    Args:
        corridor: Makes a model from the keywords ``period`` and ``domain`` or ``mesh``.
        domain: As for the model, or ``"mask"`` for the grid's cells with values.
        seasonal: Remove a cycle of so many maps; if True, of a year.
    """
    series = comparison.series
    baseline = comparison.baseline
    given = None if seasonal is True else seasonal
    cycles = [cycle_length(part.dates, given) if seasonal else None for part in (series, baseline or series)]
    known = shared = series.maps.observed()
    if baseline is not None:
        known_before = baseline.maps.observed()
        shared = known & observed_near(series, baseline, known_before)
    if not shared.any():
        raise ValueError(f"No cell has values of {series.name} for {comparison.label}; check the files.")

    def fit(part: Series, cells: np.ndarray, cycle: int | None, mesh: Any = None) -> MeanCorridor:
        x = to_xyz(lon=part.lon[cells], lat=part.lat[cells])
        region = domain_of(domain, part.grid, cells)
        if mesh is not None and region not in (None, "data"):
            from sphere_dk.geometry.domain import Domain  # only domains need shapely

            x = Domain.of(region).admit(x)[0]  # the mesh is cut already, but would not take in coastal cells
        model = corridor(period=cycle, **({"domain": region} if mesh is None else {"mesh": mesh}))
        model.fit(x.to(device), part.maps.at(np.flatnonzero(cells)), progress=progress)
        model.metadata.update(name=part.name, long_name=part.long_name, units=part.units)
        return model

    if baseline is None:
        model = fit(series, known, cycles[0])
        model.metadata["long_name"] = f"{series.long_name or series.name}, {comparison.label}"
        return model, None, shared
    if not on_cells(series, baseline.lon, baseline.lat):
        return fit(series, known, cycles[0]), fit(baseline, known_before, cycles[1]), shared
    # On common cells both sides are smoothed alike, or the difference of two errors would be tested.
    model = fit(series, shared, cycles[0])
    return model, fit(baseline, shared, cycles[1], model.fitted_mesh), shared
