"""What can be asked of a fitted map beyond its values: draws, averages, chances and slopes."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from sphere_dk._float64 import full_precision
from sphere_dk.geometry.mesh import Mesh
from sphere_dk.inference.axes import one_for_each
from sphere_dk.inference.draws import Chance, Simulator, check_request
from sphere_dk.inference.families.family import Belief, check_kind
from sphere_dk.models.averages import averaged
from sphere_dk.models.labelled import own_exposure

# Draws made at a time, by a model of few observations and by one of many.
_BLOCKS = (512, 64)
_FEW = 40_000
# Entries of draws worked on at a time, and the most that are returned: 16 GB.
_ENTRIES = 8_000_000
MAX_DRAWN = 2_000_000_000
# Points whose graph is held at a time.
_DIFFERENTIATED = 8192


class Questions:
    """Part of :class:`~sphere_dk.models.smoother.Smoother`. A model that can draw implements :meth:`_simulator`."""

    # Why it cannot, if so.
    _no_draws: str | None = None

    def sample(
        self: Any,
        x: Any,
        count: int = 100,
        seed: int = 0,
        *,
        covariates: Any = None,
        time: Any = None,
        height: Any = None,
    ) -> Tensor:
        """``(count, ...)``: joint draws of the field, with :meth:`predict`'s mean and standard error.

        They hold no noise. With one ``count`` and ``seed``, a draw has the same value at a site in every call.
        The other arguments are :meth:`predict`'s.
        """
        self._check_draws()
        check_request(count, seed)
        sites, covariates = self._located(x, time, height, covariates)
        shape = (count, sites.shape[:-1].numel(), self._report["maps"])
        if (size := count * shape[1] * shape[2]) > MAX_DRAWN:
            raise ValueError(f"These draws would take {8e-9 * size:,.0f} GB; ask for fewer at a time.")
        points, given = (part.detach() for part in self._flat(sites, covariates))
        draws = points.new_full(shape, torch.nan)
        for block, rows, values in self._drawn(points, given, self._belief(points, given), count, seed):
            draws[block, rows] = values
        return draws.view(count, *sites.shape[:-1], shape[2]).squeeze(-1)

    def average(
        self: Any,
        region: Any = None,
        *,
        return_std: bool = False,
        covariates: Any = None,
        time: Any = None,
        height: Any = None,
    ) -> Any:
        """The field's mean by area over a region, or over the part of it that lies in the model's domain.

        Args:
            region: A shapely polygon, a GeoJSON path or mapping, or a mask, as for ``domain=``; None for the whole
                domain; or a list of those, for a result each.
            return_std: Also the standard error. It comes from 512 :meth:`sample` draws, so is itself good to 4%.
            covariates: Their means over the region, ``(p,)`` or ``(regions, p)``; or a function that gives them
                ``(n, p)`` at points ``(n, 3)``.
            time: One, or several for a first axis of the result.
            height: One.
        """
        self._check_fitted()
        if return_std:
            self._check_draws()
        with torch.no_grad():
            results = averaged(self, region, covariates, time, height, return_std)
        return results if return_std else results[0]

    def probability(
        self: Any,
        x: Any,
        above: Any,
        kind: str = "field",
        *,
        covariates: Any = None,
        weights: Any = None,
        time: Any = None,
        height: Any = None,
        exposure: Any = None,
    ) -> Tensor:
        """The chance that the field at each point, or with ``kind="observation"`` a new value there, exceeds ``above``.

        ``above`` is on the data's scale: one number, or one for each point. The rest is as in :meth:`interval`.
        """
        check_kind(kind)
        if self._family.cyclic:
            raise ValueError("No direction is above another; use sample() to find the chance of a sector.")
        exposure = own_exposure(self, x, exposure) if kind == "observation" else exposure
        sites, covariates, weights, exposure = self._located(x, time, height, covariates, weights, exposure)
        threshold = one_for_each(above, sites, "above").reshape(-1, 1)

        def chance(belief: Belief, limit: Tensor) -> list[Tensor]:
            if kind == "observation":
                return [1 - self._family.below(belief, limit)[1]]
            return [self._family.field_above(belief, limit / belief.exposure)]

        weights = weights if kind == "observation" else None
        return self._asked(chance, sites, covariates, weights, exposure, further=[threshold])[0]

    def gradient(
        self: Any, x: Any, covariates: Any = None, *, time: Any = None, height: Any = None
    ) -> Tensor:
        """``(..., 3)``: the slope of :meth:`predict`, tangent to the sphere, in the values' units per radian.

        Covariates are held fixed. Several maps give ``(..., m, 3)``, and a planar mesh has 2 in place of 3.
        """
        self._check_surface("gradient")
        sites, covariates = self._located(x, time, height, covariates)
        width = 2 if self._planar else 3

        def slopes(points: Tensor, given: Tensor) -> tuple[Tensor]:
            with torch.inference_mode(False), torch.enable_grad():
                at = points.clone().requires_grad_()
                means = self._mean(at, given.clone()).reshape(len(at), self._report["maps"])
                each = [
                    torch.autograd.grad(mean.nansum(), at, retain_graph=True)[0] if len(at) else at.detach()
                    for mean in means.unbind(1)
                ]
            found = torch.stack(each, 1)[..., :width] + 0 * means.detach()[..., None]
            if not self._planar:
                found -= (found @ points[:, :3, None]) * points[:, None, :3]
            return (found.flatten(1),)

        with torch.no_grad():
            found = self._in_chunks(slopes, sites, covariates, _DIFFERENTIATED)[0]
        return found.unflatten(-1, (-1, width)).squeeze(-2)

    def _simulator(self, x: Tensor, covariates: Tensor) -> Simulator:
        """The source of this fit's errors, which will be wanted at the sites ``x``. Its maps all have the same."""
        raise NotImplementedError

    def _anchors(self) -> Tensor | None:
        """Points that lie as densely as the map has detail, if that differs from place to place."""
        return None

    def _own_mesh(self) -> Mesh | None:
        """The triangles on which the map lives, if they leave out part of the sphere."""
        return None

    def _check_draws(self: Any) -> None:
        self._check_fitted()
        if self._no_draws:
            raise ValueError(self._no_draws)

    def _check_surface(self, question: str) -> None:
        """Refuse, unless the points lie on the sphere or in the plane."""

    def _drawn(
        self: Any, x: Tensor, covariates: Tensor, belief: Belief, count: int, seed: int
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Which draws, at which of the rows that have a mean, and their values ``(draws, rows, m)``."""
        maps = self._report["maps"]
        known = belief.mean[:, 0].isfinite()
        if not known.any():
            return
        step = max(_BLOCKS[self._report["observations"] > _FEW] // maps, 1)
        with torch.no_grad(), full_precision(x):
            simulate = self._simulator(x[known].to(self.device), covariates[known].to(self.device))
        for start in range(0, count, step):
            size = min(step, count - start)
            errors = simulate(Chance(size * maps, (seed, start + 1)))
            for rows in near_chunks(x, known, max(_ENTRIES // (size * maps), 1)):
                drawn = errors(x[rows].to(self.device), covariates[rows].to(self.device)).to(x.device)
                own = Belief(*(part[rows] for part in belief[:4]))
                values = self._family.drawn(own, drawn.view(-1, size, maps).transpose(0, 1))
                yield slice(start, start + size), rows, values


def near_chunks(points: Tensor, wanted: Tensor, size: int) -> tuple[Tensor, ...]:
    """The ``wanted`` rows, so many at a time: near ones together, since they share work."""
    rows = wanted.nonzero()[:, 0]
    if len(rows) <= size:
        return (rows,)
    points = points.detach()[rows]
    return rows[points[:, points.var(0).argmax()].argsort()].split(size)
