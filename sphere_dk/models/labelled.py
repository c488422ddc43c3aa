"""Tables and labelled arrays in, labelled grids out. pandas and xarray load only when they are used."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

import sphere_dk
from sphere_dk.geometry.points import as_float64, to_xyz
from sphere_dk.inference.axes import Axes
from sphere_dk.inference.times import Times, as_times


def is_labelled(value: Any) -> bool:
    """Whether this is a pandas table or an xarray object."""
    return hasattr(value, "columns") or hasattr(value, "coords")


def holds_sites(value: Any, points: Callable[[Any], Any]) -> bool:
    """Whether this is labelled, and is not itself an array that ``points`` takes."""
    if not is_labelled(value):
        return False
    try:
        return hasattr(value, "data_vars") or points(value) is None
    except ValueError:
        return True


def training_arrays(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data arguments of ``fit`` as arrays, where ``x`` is a labelled object; and what to remember of it."""
    source, value, weights, covariates = (given[key] for key in ("x", "y", "weights", "covariates"))
    names = [covariates] if isinstance(covariates, str) else [] if covariates is None else list(covariates)
    if not all(isinstance(name, str) for name in names) or not isinstance(weights, str | None):
        raise ValueError(
            "With a table or a labelled array, give weights and covariates by their names in it."
        )
    from sphere_dk.data.names import as_option
    from sphere_dk.data.roles import Roles, time_hint

    axes = {role: given[role] for role in ("time", "height") if given[role] is not None}
    if _are_names(axes.get("time")):
        axes["time"] = as_option(axes["time"])
    if not all(isinstance(name, str) for name in axes.values()):
        raise ValueError("With a table or a labelled array, give time and height by their names in it.")
    exposure = given["exposure"] if isinstance(given["exposure"], str) else None
    if exposure is None and np.ndim(given["exposure"]):
        raise ValueError(
            "With a table or a labelled array, give exposure by its name in it, or as one number."
        )
    read = (
        sphere_dk.data.observations_from_xarray
        if hasattr(source, "coords")
        else sphere_dk.data.observations_from_frame
    )
    data = read(source, value=value, columns=[*names, *filter(None, (weights, exposure))], **axes)
    if data.undated:
        warnings.warn(time_hint(data, repr(data.undated)), stacklevel=3)
    columns = [data.columns[name] for name in names]
    roles = Roles(**axes, exposure=exposure)
    metadata = roles.labels(data)
    metadata["covariates"] = {
        name: float(np.nanmean(column)) for name, column in zip(names, columns, strict=True)
    }
    metadata |= roles.axis_metadata(data)
    arrays = {
        "x": to_xyz(lon=data.lon, lat=data.lat),
        "y": data.values,
        "weights": data.columns[weights] if weights else None,
        "covariates": np.column_stack(columns) if columns else None,
        "time": data.time,
        "height": data.height,
        "exposure": data.columns[exposure] if exposure else given["exposure"],
    }
    return given | arrays, metadata


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(name, str) for name in value)


def in_fitted_order(model: Any, covariates: Any) -> Any:
    """A table of covariates, or a list of their names, in the order of the fit's names. Other names go by position."""
    fitted = list(model.metadata.get("covariates", ()))
    labels = getattr(covariates, "columns", covariates if _are_names(covariates) else ())
    names = [str(name) for name in labels]
    if fitted and set(fitted) <= set(names):
        return (
            covariates[[labels[names.index(name)] for name in fitted]] if labels is not covariates else fitted
        )
    if any(name in fitted and fitted.index(name) != at for at, name in enumerate(names)):
        raise ValueError(
            f"The covariates are {', '.join(names)}; give those of the fit, or others in the order {', '.join(fitted)}."
        )
    return covariates


def own_exposure(model: Any, x: Any, exposure: Any) -> Any:
    """That of new observations: as given, or else by the name that the fit had, if ``x`` holds it."""
    name = model.metadata.get("exposure")
    return name if exposure is None and name and is_labelled(x) and _holds(x, name) else exposure


def _holds(source: Any, name: str) -> bool:
    from sphere_dk.data.names import matches

    held = (
        source.columns if hasattr(source, "columns") else [*source.coords, *getattr(source, "data_vars", ())]
    )
    return bool(matches(name, [str(key) for key in held]))


def site_arrays(
    model: Any, source: Any, time: Any, height: Any, covariates: Any, columns: Sequence[Any]
) -> list[Any]:
    """See ``Smoother._located``. Text names a column, unless it is a time and there is no such column."""
    fitted = Axes.of(model.summary())
    axes = {"time": time, "height": height}
    named = {}
    for role in fitted.names:
        given = axes[role]
        names = [given] if isinstance(given, str) else given
        if given is None or (_are_names(names) and (role == "height" or _holds(source, names[0]))):
            named[role] = given or model.metadata.get(role, {}).get("name", role)
    # A model that was fitted on plain numbers is asked in them, however like dates they are.
    plain = {"date_format": "number"} if "time" in named and fitted.calendar is None else {}
    names = list(model.metadata.get("covariates", ())) if covariates is None else covariates
    names = [names] if isinstance(names, str) else names
    names = names if _are_names(names) else []
    read = sphere_dk.data.sites_from_xarray if hasattr(source, "coords") else sphere_dk.data.sites_from_frame
    wanted = [*names, *(column for column in columns if isinstance(column, str))]
    sites = read(source, columns=list(dict.fromkeys(wanted)), calendar=fitted.calendar, **named, **plain)
    grid = sites.grid
    stacks: dict[str, Any] = {}
    if sites.layers:
        stacks = {"time": sites.layers.times and sites.layers.times.values, "height": sites.layers.heights}
        stacks = {role: values for role, values in stacks.items() if values is not None}
    leading = [size for values in stacks.values() for size in values.shape]

    def shaped(flat: np.ndarray) -> np.ndarray:
        if grid:
            order = [grid.dims.index(dim) for dim in grid.stored_dims if dim in grid.dims]
            flat = flat.reshape(grid.shape).transpose(order)
        return np.broadcast_to(flat, (*leading, *flat.shape))

    lon, lat = shaped(sites.lon), shaped(sites.lat)
    own = {"time": sites.time and sites.time.values, "height": sites.height}
    for at, role in enumerate(stacks):
        trailing = lon.ndim - sum(np.ndim(values) for values in list(stacks.values())[: at + 1])
        own[role] = np.broadcast_to(stacks[role].reshape(stacks[role].shape + (1,) * trailing), lon.shape)
    own = {role: own[role] if role in stacks else shaped(own[role]) for role in named}
    known: Any = ~np.isnan([lon, lat, *own.values()]).any(0)
    axes |= {role: np.nan_to_num(values) for role, values in own.items()}
    if "time" in own:
        axes["time"] = Times(axes["time"], (sites.time or sites.layers.times).calendar)
    x = torch.zeros(*lon.shape, 3, dtype=torch.float64, device="cpu") + 3**-0.5
    x[known] = to_xyz(lon=lon[known], lat=lat[known])
    x = model._sites(x, axes["time"], axes["height"])
    x[~known] = torch.nan
    covariates = np.stack([shaped(sites.columns[name]) for name in names], -1) if names else covariates
    return [
        x,
        covariates,
        *(shaped(sites.columns[each]) if isinstance(each, str) else each for each in columns),
    ]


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
    from sphere_dk.data.grid import MAX_CELLS
    from sphere_dk.data.records import Layers
    from sphere_dk.data.write import layered_dataset

    if (cells := math.prod(grid.shape)) > MAX_CELLS:
        raise ValueError(
            f"The grid has {cells:,} cells, more than {MAX_CELLS:,}; coarsen it, or take a part."
        )
    east, north = grid.points()
    placed = np.isfinite(east) & np.isfinite(north)
    rows = _covariate_rows(model, covariates, grid)
    times = None if time is None else as_times(time, model.summary().get("calendar"))
    steps = None if times is None else Times(np.ravel(times.values), times.calendar)
    if steps is not None and not len(steps):
        raise ValueError("time is empty; give one time, or several.")
    heights = None if height is None else _per_cell(height, grid)
    x = to_xyz(lon=east[placed], lat=north[placed])
    if heights is not None and heights.ndim:
        x = x[~np.isnan(heights[placed])]
        placed &= ~np.isnan(heights)
        heights = heights[placed]
    maps = []
    for step in [None] if steps is None else [steps[[at]] for at in range(len(steps))]:
        parts = model.predict(x, rows[placed], return_std=True, time=step, height=heights)
        if parts[0].ndim > 1:
            raise ValueError("predict_grid takes a fit of one map; for several, use predict.")
        fields = np.full((2, 1, len(east)), np.nan)
        fields[:, 0, placed] = [part.cpu().numpy() for part in parts]
        maps.append({"mean": fields[0], "std": fields[1]})
    level = heights if heights is not None and not heights.ndim else None
    dataset = layered_dataset(grid, Layers(steps, level), maps)
    for name in maps[0]:
        dataset[name].attrs.update({"units": units} if (units := model.metadata.get("units")) else {})
    if times is None:
        return dataset
    dataset = dataset.assign_coords(time=_decoded(dataset["time"].variable))
    return dataset if np.ndim(times.values) else dataset.isel(time=0)


def _covariate_rows(model: Any, covariates: Any, grid: Any) -> np.ndarray:
    """``(cells, p)``, from one value of each covariate or a row for each cell; by default from their means."""
    count, cells = model.summary()["covariates"], math.prod(grid.shape)
    if covariates is None:
        covariates = list(model.metadata.get("covariates", {}).values())
        if len(covariates) != count:
            raise ValueError(
                "The fit's covariates were an array, whose means are not kept; "
                "give covariates= one value of each, or a row for each cell."
            )
    elif hasattr(covariates, "to_frame") and len(covariates) == count:  # a pandas Series, such as their means
        covariates = covariates.to_frame().T
    elif set(getattr(covariates, "dims", ())) >= set(grid.dims):
        covariates = covariates.transpose(*grid.dims, ...)
    given = as_float64(in_fitted_order(model, covariates), "covariates").cpu().numpy()
    if given.size not in (count, cells * count):
        raise ValueError(
            f"covariates has shape {given.shape}, and the fit had {count}; "
            f"give one value of each, or a row for each cell, {grid.shape}."
        )
    return np.broadcast_to(given.reshape(1 if given.size == count else cells, count), (cells, count))


def _per_cell(height: Any, grid: Any) -> np.ndarray:
    """One height, or one for each cell in flat order."""
    if set(getattr(height, "dims", ())) == set(grid.dims):
        height = height.transpose(*grid.dims)
    heights = as_float64(height, "height").cpu().numpy()
    if heights.size not in (1, np.prod(grid.shape)):
        raise ValueError(
            f"height has shape {heights.shape}; give one number, or one for each cell, {grid.shape}."
        )
    return heights.reshape(() if heights.size == 1 else -1)


def _decoded(time: Any) -> Any:
    """A CF coordinate as xarray would read it from a file, but to the millisecond."""
    import xarray as xr

    if "units" not in time.attrs:
        return time
    ticks = np.round(time.values * 86_400_000).astype(np.int64)
    exact = xr.Variable("time", ticks, time.attrs | {"units": "milliseconds since 1970-01-01"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # that it falls back on cftime
        return xr.decode_cf(xr.Dataset(coords={"time": exact}))["time"].variable
