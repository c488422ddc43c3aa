"""CF's ragged arrays (chapter 9) as plain lists of points."""

import numpy as np
import xarray as xr

from sphere_dk.data.arrays.coordinates import attribute
from sphere_dk.data.arrays.packing import unpacked
from sphere_dk.data.names import listing, matches


def as_points(dataset: xr.Dataset, value: str | None) -> xr.Dataset:
    """The dataset with what is known of each station, profile or track repeated at each of its samples.

    The samples are those of the variable ``value``. A dataset that is not ragged is returned as it is.
    """
    links = _links(dataset)
    if not links:
        return dataset
    named = [] if value is None else matches(value, [str(key) for key in dataset.variables])
    if named:
        dims = [str(dim) for dim in dataset.variables[named[0]].dims if dim in links]
    else:
        dims = sorted(set(links) - {instance for _, instance in links.values()})
        if len(dims) > 1 and value is None:
            raise ValueError(f"it holds samples along {listing(dims)}; choose a variable with value=.")
    # Profiles at stations take two rounds: the first brings each profile's station to its samples.
    while dims and (link := _links(dataset).get(dims[0])):
        key, instance = link
        owners = _owners(dataset, key, dims[0], instance)
        used = ~np.isnan(owners)
        dataset = dataset.drop_vars(key)
        described = [name for name, part in dataset.data_vars.items() if instance in part.dims]
        dataset = dataset.set_coords(described) if value is None else dataset
        dataset = dataset if used.all() else dataset.isel({dims[0]: used})
        dataset = dataset.isel({instance: xr.Variable(dims[0], owners[used].astype(np.int64))})
    return dataset


def _links(dataset: xr.Dataset) -> dict[str, tuple[str, str]]:
    """For each dimension of samples, its variable of counts or of indices, and the dimension of its owners."""
    links = {}
    for key, variable in dataset.variables.items():
        sample = attribute(variable, "sample_dimension")
        instance = attribute(variable, "instance_dimension")
        if variable.ndim == 1 and sample in dataset.dims:
            links[sample] = (str(key), str(variable.dims[0]))
        elif variable.ndim == 1 and instance in dataset.dims:
            links[str(variable.dims[0])] = (str(key), instance)
    return {sample: link for sample, link in links.items() if sample != link[1]}


def _owners(dataset: xr.Dataset, key: str, sample: str, instance: str) -> np.ndarray:
    """The index of each sample's owner; NaN for room that the file has not used yet."""
    variable = dataset.variables[key]
    numbers = unpacked(variable, key)
    size = dataset.sizes[sample]
    if variable.dims == (sample,):
        if ((numbers < 0) | (numbers >= dataset.sizes[instance])).any():
            raise ValueError(
                f"{key!r} runs from {np.nanmin(numbers):g} to {np.nanmax(numbers):g}, but {instance} counts "
                f"from 0 to {dataset.sizes[instance] - 1}; correct the file."
            )
        return numbers
    counts = np.nan_to_num(numbers).astype(np.int64)
    if (counts < 0).any() or counts.sum() > size:
        raise ValueError(
            f"{key!r} counts {counts.sum():,} samples, but {sample} has {size:,}; "
            "if the file is cut from a larger one, cut it again by whole features."
        )
    return np.r_[np.repeat(np.arange(counts.size), counts), np.full(size - counts.sum(), np.nan)]
