"""A model's mean and standard error at longitudes and latitudes, as the writers take them."""

from typing import Any

import numpy as np

# Keeps the unit vectors and their temporaries near 100 MB, however large the grid.
_BLOCK = 1_000_000


def predict_fields(
    model: Any, lon: np.ndarray, lat: np.ndarray, wanted: np.ndarray | bool = True
) -> dict[str, np.ndarray]:
    """``mean`` and ``std``, ``(n,)`` each; NaN where a point is not ``wanted`` or has no coordinates."""
    from sphere_dk import to_xyz

    fields = {name: np.full(lon.shape, np.nan) for name in ("mean", "std")}
    rows = np.flatnonzero(wanted & np.isfinite(lon) & np.isfinite(lat))
    for start in range(0, rows.size, _BLOCK):
        block = rows[start : start + _BLOCK]
        parts = model.predict(to_xyz(lon=lon[block], lat=lat[block]), return_std=True)
        fields["mean"][block], fields["std"][block] = (part.cpu().numpy() for part in parts)
    return fields
