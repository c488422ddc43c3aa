"""A model's means and standard errors at longitudes and latitudes, as the writers take them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# Keeps the unit vectors and their temporaries near 100 MB, however large the grid.
_BLOCK = 1_000_000


def field_names(model: Any) -> list[tuple[str, str]]:
    """The names of each map's mean and standard error: the first map's are ``mean`` and ``std``."""
    others = (name.replace("/", "_").strip() for name in model.metadata.get("others", ()))
    return [("mean", "std"), *((f"mean_{name}", f"std_{name}") for name in others)]


def predict_fields(
    model: Any,
    lon: np.ndarray,
    lat: np.ndarray,
    wanted: np.ndarray | bool = True,
    columns: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """The fields of :func:`field_names`, ``(n,)`` each; NaN where not ``wanted`` or without coordinates.

    Covariates come from ``columns``; without it they are held at their means.
    """
    from sphere_dk import to_xyz

    names = field_names(model)
    means = model.metadata.get("covariates", {})
    fields = {name: np.full(lon.shape, np.nan) for pair in names for name in pair}
    rows = np.flatnonzero(wanted & np.isfinite(lon) & np.isfinite(lat))
    for start in range(0, rows.size, _BLOCK):
        block = rows[start : start + _BLOCK]
        given = [
            columns[name][block] if columns else np.full(block.size, mean) for name, mean in means.items()
        ]
        x = to_xyz(lon=lon[block], lat=lat[block])
        predict = getattr(model, "predict_each", model.predict)
        parts = predict(x, np.column_stack(given) if given else None, return_std=True)
        for labels, part in zip(zip(*names, strict=True), parts, strict=True):
            for label, column in zip(labels, part.reshape(block.size, -1).T.cpu().numpy(), strict=True):
                fields[label][block] = column
    return fields
