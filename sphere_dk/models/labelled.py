"""Tables and labelled arrays in, labelled grids out. pandas and xarray load only when they are used."""

from typing import Any

import numpy as np

import sphere_dk
from sphere_dk.geometry.points import as_float64, to_xyz


def is_labelled(value: Any) -> bool:
    """Whether this is a pandas table or an xarray object."""
    return hasattr(value, "columns") or hasattr(value, "coords")


def training_arrays(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data arguments of ``fit`` as arrays, where ``x`` is a labelled object; and what to remember of it."""
    source, value, weights, covariates = (given[key] for key in ("x", "y", "weights", "covariates"))
    names = [covariates] if isinstance(covariates, str) else [] if covariates is None else list(covariates)
    if not all(isinstance(name, str) for name in names) or not isinstance(weights, str | None):
        raise ValueError(
            "With a table or a labelled array, give weights and covariates by their names in it."
        )
    read = (
        sphere_dk.data.observations_from_xarray
        if hasattr(source, "coords")
        else sphere_dk.data.observations_from_frame
    )
    data = read(source, value=value, columns=[*names, *([weights] if weights else [])])
    columns = [data.columns[name] for name in names]
    metadata = {"name": data.name, "long_name": data.long_name, "units": data.units}
    metadata["covariates"] = {
        name: float(np.nanmean(column)) for name, column in zip(names, columns, strict=True)
    }
    arrays = {
        "x": to_xyz(lon=data.lon, lat=data.lat),
        "y": data.values,
        "weights": data.columns[weights] if weights else None,
        "covariates": np.column_stack(columns) if columns else None,
    }
    return given | arrays, metadata


def gridded_prediction(
    model: Any, like: Any, lon: Any, lat: Any, covariates: Any, time: Any, height: Any
) -> Any:
    """See ``Smoother.predict_grid``."""
    if like is not None:
        grid = sphere_dk.data.sites_from_xarray(like).grid if hasattr(like, "coords") else None
    else:
        grid = None if lon is None or lat is None else sphere_dk.data.Grid.from_axes(lon=lon, lat=lat)
    if grid is None:
        raise ValueError("predict_grid needs a gridded xarray object, or both axes as lon= and lat=.")
    east, north = grid.points()
    placed = np.isfinite(east) & np.isfinite(north)
    given = as_float64(
        list(model.metadata.get("covariates", {}).values()) if covariates is None else covariates
    ).cpu()
    rows = given.reshape(len(east), -1) if given.ndim > 1 else given.reshape(1, -1).expand(len(east), -1)
    parts = model.predict(
        to_xyz(lon=east[placed], lat=north[placed]),
        rows.numpy()[placed],
        return_std=True,
        time=time,
        height=height,
    )
    if parts[0].ndim > 1:
        raise ValueError("predict_grid takes a fit of one map; for several, use predict.")
    fields = dict(zip(("mean", "std"), np.full((2, len(east)), np.nan), strict=True))
    for flat, part in zip(fields.values(), parts, strict=True):
        flat[placed] = part.cpu().numpy()
    dataset = grid.to_dataset(fields)
    for name in fields:
        dataset[name].attrs.update({"units": units} if (units := model.metadata.get("units")) else {})
    return dataset
