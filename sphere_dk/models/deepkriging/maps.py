"""Several maps as the rows of one, told apart by further covariates."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.models.deepkriging.features import robust_spread
from sphere_dk.models.deepkriging.held_out import capped


@dataclass(frozen=True)
class Maps:
    """One map as it is; an angle's cosine and sine, marked by a sign; or several, each with a mark and an output.

    Attributes:
        units: For the last: ``(3, m)``, each map's centre, its spread, and its errors' variance over the average.
    """

    count: int = 1
    units: Tensor | None = None

    @classmethod
    def of(cls, data: Batch, angles: bool) -> "Maps":
        if angles or data.y.shape[1] == 1:
            return cls(data.y.shape[1])
        centre = data.y.median(0).values
        spread = torch.stack([robust_spread(column) for column in (data.y - centre).T])
        return cls(len(centre), torch.stack([centre, spread, torch.ones_like(centre)]))

    @property
    def outputs(self) -> int:
        """Of the network."""
        return 1 if self.units is None else self.count

    def marked(self, covariates: Tensor) -> list[Tensor]:
        """The covariates that ask for each map."""
        if self.count == 1:
            return [covariates]
        marks = (
            covariates.new_tensor([[-1.0], [1.0]])
            if self.units is None
            else torch.eye(self.count).to(covariates)
        )
        return [torch.cat([covariates, mark.expand(len(covariates), -1)], 1) for mark in marks]

    def stacked(self, batch: Batch) -> Batch:
        """The rows of each map in turn."""
        if batch.y.shape[1] != self.count:
            raise ValueError(
                f"The network has {self.count} maps, and is given {batch.y.shape[1]}; pass the same ones."
            )
        y = batch.y
        if self.units is not None:
            centre, spread, _ = self.units.to(y.device)
            y = (y - centre) / spread.clamp(min=1e-300)
        sides = zip(y.split(1, 1), self.marked(batch.covariates), strict=True)
        return Batch.joined([replace(batch, y=values, covariates=marks) for values, marks in sides])

    def measured(self, held: Batch, mean: Tensor) -> "Maps":
        """With each map's share of the errors at stacked rows."""
        if self.units is None:
            return self
        squares = (held.y[:, 0] - mean) ** 2 * held.weights
        sizes = torch.stack(
            [capped(squares[rows > 0]).mean() for rows in held.covariates[:, -self.count :].T]
        )
        return replace(
            self, units=torch.cat([self.units[:2].to(sizes), (sizes / sizes.mean())[None].nan_to_num(1)])
        )

    def evened(self, rows: Batch, mean: Tensor) -> Batch:
        """Stacked rows whose errors about the mean are alike in every map."""
        if self.units is None:
            return rows
        sizes = (rows.covariates[:, -self.count :] @ self.units[2].to(mean)).sqrt().clamp(min=1e-150)
        return replace(rows, y=(mean + (rows.y[:, 0] - mean) / sizes)[:, None])

    def restored(self, mean: Tensor, *variances: Tensor) -> tuple[Tensor, ...]:
        """In each map's own units, from means ``(n, m)`` and variances ``(n,)``."""
        if self.units is None:
            return mean, *(part[:, None].expand_as(mean) for part in variances)
        centre, spread, sizes = self.units.to(mean.device)
        return centre + spread * mean, *(part[:, None] * spread**2 * sizes for part in variances)
