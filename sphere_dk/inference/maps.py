"""A series of maps on common points, read in chunks of time."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.points import as_float64, as_points
from sphere_dk.inference.batch import Batch

# Values read at a time: 16 MB.
_ENTRIES = 2_000_000


class MapSeries:
    """Checked maps ``(T, n)``, of any array type that slices by rows, and their means.

    Args:
        x: ``(n, 3)``, or a grid of points whose shape the maps share.
        maps: NaN where a value is missing.
        period: The length of a seasonal cycle to take out, in maps.
        planar: Whether the points are ``(n, 2)``.

    Attributes:
        x: The points that have values, and ``kept`` their indices.
        mean: ``(n,)``: over time, giving each season the same weight.
        present: ``(T,)``: which maps hold any value.
    """

    def __init__(self, x: Any, maps: Any, period: int | None = None, planar: bool = False) -> None:
        x = as_points(x, planar=planar).detach()
        self.maps = maps if hasattr(maps, "shape") else as_float64(maps, "maps")
        if len(self.maps.shape) < 2 or tuple(self.maps.shape[1:]) != x.shape[:-1]:
            raise ValueError(
                f"x has shape {tuple(x.shape)} and maps has shape {tuple(self.maps.shape)}; "
                "maps must be (T, n), one row for each time and one column for each point."
            )
        self.x = x.reshape(-1, x.shape[-1])
        self.length = self.maps.shape[0]
        self.period = period or 1
        sums, counts = self.x.new_zeros(2, self.period, len(self.x))
        self.present = torch.zeros(self.length, dtype=torch.bool, device=x.device)
        self.missing = 0
        self._origin = self.x.new_full((len(self.x),), torch.nan)
        for times, chunk in self._chunks():
            if chunk.isinf().any():
                raise ValueError("maps holds infinite values; set them to NaN to drop them.")
            # Sums about a value of the cell's own, so that a constant stays exact.
            self._origin = torch.where(self._origin.isnan(), chunk.nanmedian(0).values, self._origin)
            sums.index_add_(0, times % self.period, (chunk - self._origin).nan_to_num())
            counts.index_add_(0, times % self.period, chunk.isfinite().double())
            self.present[times] = chunk.isfinite().any(1)
        self._seasons = self._origin + sums / counts
        self._counts = counts
        self.mean = self._origin + (sums / counts).nanmean(0)
        self.kept = torch.arange(len(self.x), device=x.device)
        self.keep(self.mean.isfinite())
        self.missing = int(self.length * len(self.x) - self._counts.sum())

    @property
    def count(self) -> int:
        """The number of maps with values."""
        return int(self.present.sum())

    def keep(self, rows: Tensor) -> None:
        """Leave out the points where ``rows`` is false."""
        self.x = self.x[rows]
        self.mean = self.mean[rows]
        self.kept = self.kept[rows]
        self._seasons = self._seasons[:, rows]
        self._counts = self._counts[:, rows]

    def mean_map(self) -> Batch:
        """The mean as observations. The one covariate is each row's index, to trace rows that are dropped."""
        index = torch.arange(len(self.x), device=self.x.device, dtype=torch.float64)
        return Batch(self.x, self.mean[:, None], torch.ones_like(self.mean), index[:, None])

    def values(self) -> Tensor:
        """A copy ``(T, n)`` of all the maps at the points that are kept."""
        values = self.x.new_empty(self.length, len(self.x))
        for times, chunk in self._chunks():
            values[times] = chunk[:, self.kept]
        return values

    def anomalies(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The times ``(t,)`` and departures ``(t, n)`` from the mean or season of the maps with values."""
        for times, chunk in self._chunks():
            rows = self.present[times]
            yield times[rows], chunk[rows][:, self.kept] - self._seasons[times[rows] % self.period]

    def influence(self) -> Iterator[Tensor]:
        """Anomalies ``(t, n)`` with gaps at 0, scaled so that their average's variance is that of ``mean``."""
        seasons = (self._counts > 0).sum(0)
        freedom = (self._counts.sum(0) - 1) / (self._counts.sum(0) - seasons).clamp(min=1)
        gain = self.count / (seasons * self._counts.clamp(min=1)) * freedom.clamp(min=1).sqrt()
        for times, chunk in self.anomalies():
            yield (chunk * gain[times % self.period]).nan_to_num()

    def _chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        step = max(_ENTRIES // max(len(self._origin), 1), 1)
        for start in range(0, self.length, step):
            chunk = as_float64(self.maps[start : start + step], "maps", self.x.device).detach().flatten(1)
            yield torch.arange(start, start + len(chunk), device=self.x.device), chunk
