"""Means by area: a quadrature of the map, and of its draws for the standard error."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sphere_dk.geometry.points import as_float64, shuffle_keys
from sphere_dk.geometry.quadrature import covering_rule
from sphere_dk.inference.times import Times, as_times

_DRAWS = 512
# A rule has at least this many points, and is refined for at most this many of the model's anchors.
_POINTS = 2000
_ANCHORS = 40_000
# In time each point costs more, and there are many dates.
_POINTS_IN_TIME = 400
# Points whose means are held at a time, unless one rule has more.
_BATCH = 400_000
# Sites whose mean vector is longer than this lie within about a quarter of the globe.
_REGIONAL = 0.75


class _Rule(NamedTuple):
    """One region at one time: sites, their covariates and their areas."""

    sites: Tensor
    covariates: Tensor
    areas: Tensor


def averaged(
    model: Any, region: Any, covariates: Any, time: Any, height: Any, errors: bool
) -> tuple[Tensor, ...]:
    """See ``Smoother.average``."""
    model._check_surface("average")
    regions = region if isinstance(region, list) else [region]
    times = None if time is None else as_times(time, model._report.get("calendar"))
    steps = (
        [None] if times is None else [Times(np.array(at), times.calendar) for at in np.ravel(times.values)]
    )
    if not regions or not steps:
        raise ValueError(f"{'time' if regions else 'region'} is empty; give one, or several.")
    if np.size(height) != 1:
        raise ValueError("average takes one height; ask for each in turn.")
    given = _covariates(model, covariates, len(regions))

    def rules() -> Iterator[_Rule]:
        for number, (points, areas) in enumerate(_quadratures(model, regions)):
            points = points.to(model.device)
            for step in steps:
                sites, columns = model._flat(model._sites(points, step, height), given(number, points))
                yield _Rule(sites, columns, areas.to(points))

    parts = zip(*(_integrals(model, batch, errors) for batch in _batches(rules())), strict=True)
    shape = [len(steps)] * (times is not None and np.ndim(times.values) > 0) + [len(regions)] * (
        regions is region
    )
    tables = (torch.cat(part).unflatten(0, (len(regions), len(steps))).transpose(0, 1) for part in parts)
    return tuple(table.reshape(*shape, -1).squeeze(-1) for table in tables)


def _covariates(model: Any, covariates: Any, regions: int) -> Callable[[int, Tensor], Any]:
    """From a region's number and its points to their covariates."""
    count = model._report["covariates"]
    if callable(covariates):
        return lambda _, points: covariates(points)
    rows = as_float64([] if covariates is None else covariates, "covariates", model.device)
    if rows.numel() not in (count, count * regions) or (rows.ndim > 1 and rows.shape[-1] != count):
        raise ValueError(
            f"The model was fitted with {count} covariates; as covariates=, give their means over each region, "
            "or a function of the points."
        )
    rows = rows.reshape(1 if rows.numel() == count else regions, count).expand(regions, count)
    return lambda number, points: rows[number].expand(len(points), count)


def _quadratures(model: Any, regions: list[Any]) -> Iterator[tuple[Tensor, Tensor]]:
    import shapely

    from sphere_dk.geometry.regions.cells import area_rule
    from sphere_dk.geometry.regions.region import outline_of

    planar = model._planar
    anchors = model._anchors()
    if anchors is not None and len(anchors) > _ANCHORS:
        anchors = anchors[shuffle_keys(anchors).argsort()[:_ANCHORS]]
    place = getattr(model, "_region", None)
    domain = outline_of(place.domain, planar) if place and place.domain else None
    mesh = model._own_mesh() if domain is None else None
    for region in regions:
        if region is None and mesh is not None:
            points, areas = covering_rule(mesh, _POINTS)
            yield points.flatten(0, 1), areas.flatten()
            continue
        if region is not None:
            outline = outline_of(region, planar)
            if len(regions) == 1 and not outline.area > 0:
                raise ValueError(
                    "The region is empty: give polygons with an area, or a mask with cells inside."
                )
            outline = outline if domain is None else outline & domain
        elif (outline := domain) is None:
            outline = shapely.box(-180, -90, 180, 90)
            if anchors is not None and anchors.mean(0).norm() > _REGIONAL:
                warnings.warn(
                    "The model has no domain, so this is the mean over the whole globe, of which the data covers "
                    "little; give a region.",
                    stacklevel=2,
                )
        yield area_rule(outline, _POINTS_IN_TIME if "axes" in model._report else _POINTS, anchors, planar)


def _batches(rules: Iterator[_Rule]) -> Iterator[list[_Rule]]:
    batch: list[_Rule] = []
    size = 0
    for rule in rules:
        size += len(rule.areas)
        if batch and size > _BATCH:
            yield batch
            batch, size = [], len(rule.areas)
        batch.append(rule)
    yield batch


def _integrals(model: Any, rules: list[_Rule], errors: bool) -> list[Tensor]:
    """The means ``(rules, m)``, and with ``errors`` their standard errors."""
    family = model._family
    x, covariates, areas = map(torch.cat, zip(*rules, strict=True))
    owner = torch.repeat_interleave(torch.tensor([len(rule.areas) for rule in rules], device=x.device))
    belief = model._belief(x, covariates) if errors else None
    values = model._mean(x, covariates) if belief is None else family.moments(belief)[0]
    values = values.reshape(len(x), model._report["maps"])
    inside = values[:, 0].isfinite()
    covered = x.new_zeros(len(rules), 1).index_add(0, owner, (areas * inside)[:, None])

    def sums(rows: Tensor, values: Tensor) -> Tensor:
        if family.cyclic:
            values = torch.polar(torch.ones_like(values), values.deg2rad())
        total = values.new_zeros(*values.shape[:-2], len(rules), values.shape[-1])
        return total.index_add_(-2, owner[rows], values * areas[rows, None])

    def means(total: Tensor) -> Tensor:
        return (total / covered).angle().rad2deg() % 360 if family.cyclic else total / covered

    total = sums(inside, values[inside])
    if belief is None:
        return [means(total)]
    drawn = total.new_zeros(_DRAWS, *total.shape)
    for block, rows, part in model._drawn(x, covariates, belief, _DRAWS, 0):
        drawn[block] += sums(rows, part)
    offsets = means(drawn) - means(total)
    offsets = (offsets + 180) % 360 - 180 if family.cyclic else offsets
    return [means(total), offsets.norm(dim=0) / math.sqrt(_DRAWS)]
