"""What a spline fit needs of the data: sums over each triangle, which add across batches and processes."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch, check_independent
from sphere_dk.inference.processes import Processes
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.splines.space import POINT_CHUNK, Pieces

# Rows located and sorted at a time.
_BATCH = 262_144


@dataclass(frozen=True)
class Sums:
    """Weighted sums over the points of each of T triangles, for m maps y and q linear terms z.

    Attributes:
        count: ``(T,)``: the number of points.
        moments: ``(T, products)``: Σ w · the product monomials, from which the Gram blocks follow.
        cross: ``(T, size, q + m)``: Σ w B [z, y].
        linear: ``(T, q, q + m)``: Σ w z [z, y]. The first z is the constant 1.
        squares: ``(T, m)``: Σ w y².
    """

    count: Tensor
    moments: Tensor
    cross: Tensor
    linear: Tensor
    squares: Tensor

    @classmethod
    def zeros(cls, pieces: Pieces, terms: int, maps: int, folds: int = 1) -> "Sums":
        """The sums over no points. Folds stand one after the other, as if the mesh were repeated."""
        size = pieces.polynomials.size
        width = terms + maps
        shapes = (), (pieces.polynomials.products,), (size, width), (terms, width), (maps,)
        return cls(*(pieces.dual.new_zeros(folds * len(pieces.dual), *shape) for shape in shapes))

    def add(self, pieces: Pieces, cell: Tensor, b: Tensor, y: Tensor, weights: Tensor, z: Tensor) -> "Sums":
        """Add located points in place, with ``y (n, m)``, ``weights`` and ``z (n, q)``."""
        step = max(POINT_CHUNK // max(z.shape[1] + y.shape[1], 2), 64)
        for rows in cell.argsort().split(step):
            at = b[rows]
            values = y[rows]
            linear = z[rows]
            w = weights[rows, None]
            both = (torch.cat([linear, values], 1) * w)[:, None]
            terms = (
                w[:, 0].sign(),
                (pieces.polynomials.product_monomials(at) * w).contiguous(),
                (pieces.polynomials(at)[:, :, None] * both).contiguous(),
                linear[:, :, None] * both,
                w * values**2,
            )
            for total, term in zip(self.parts(), terms, strict=True):
                segment_sum(term, cell[rows], len(total), out=total)
        return self

    def parts(self) -> list[Tensor]:
        """The five tensors, in order."""
        return [getattr(self, field.name) for field in fields(self)]

    def split(self, folds: int) -> list["Sums"]:
        """The sums of each fold."""
        return [Sums(*parts) for parts in zip(*(part.chunk(folds) for part in self.parts()), strict=True)]

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*map(torch.add, self.parts(), other.parts()))

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(*map(torch.sub, self.parts(), other.parts()))

    def without(self, triangles: Tensor) -> "Sums":
        """The sums, had the triangles of a mask ``(T,)`` no points."""
        return Sums(
            *(part.masked_fill(triangles.view(-1, *[1] * (part.ndim - 1)), 0) for part in self.parts())
        )

    def extent(self, pieces: Pieces) -> float:
        """The root-mean-square distance of the data's triangles from their centre: 1 for the globe."""
        share = self.count / self.count.sum()
        offsets = pieces.corners - share @ pieces.corners.mean(1)
        return float(share @ (offsets**2).sum(2).mean(1)) ** 0.5

    def rescaled(self, centre: Tensor, scale: Tensor) -> "Sums":
        """The sums of ``([z, y] - centre) / scale``. The constant's centre must be 0 and its scale 1."""
        q = self.linear.shape[1]
        ones = self.linear[:, 0]
        squares = self.squares - 2 * centre[q:] * ones[:, q:] + centre[q:] ** 2 * ones[:, :1]
        cross, linear = ((part - part[..., :1] * centre) / scale for part in (self.cross, self.linear))
        linear = (linear - centre[:q, None] * linear[:, :1]) / scale[:q, None]
        return Sums(self.count, self.moments, cross, linear, squares / scale[q:] ** 2)

    def centre_and_scale(self) -> tuple[Tensor, Tensor]:
        """The weighted mean and spread of each of [z, y], for :meth:`rescaled`; no spread counts as 1."""
        linear = self.linear.sum(0)
        centre = linear[0] / linear[0, 0]
        centre[0] = 0
        variance = torch.cat([linear.diagonal(), self.squares.sum(0)]) / linear[0, 0] - centre**2
        return centre, torch.where(variance > 1e-13 * centre**2, variance, 1).sqrt()

    def squared_error(self, pieces: Pieces, coefficients: Tensor, slopes: Tensor) -> Tensor:
        """``(T, m)``: Σ w (y - spline - z · slopes)² for splines ``(T, size, m)`` and slopes ``(q, m)``."""
        q = len(slopes)
        pull = pieces.polynomials.gram(self.moments) @ coefficients
        pull += 2 * (self.cross[..., :q] @ slopes - self.cross[..., q:])
        linear_pull = self.linear[..., :q] @ slopes - 2 * self.linear[..., q:]
        return (self.squares + (coefficients * pull).sum(1) + (slopes * linear_pull).sum(1)).clamp(min=0)


class Accumulator:
    """Adds batches to sums, about an offset taken from the first, so that large means cost no digits."""

    def __init__(self, pieces: Pieces, folds: int = 1, seed: int = 0) -> None:
        self.pieces = pieces
        self.folds = folds
        self.seed = seed
        self.sums: Sums | None = None
        self.offset = pieces.dual.new_zeros(0)

    def add(self, batch: Batch) -> "Accumulator":
        """Add the rows that lie on the mesh."""
        for part in batch.split(_BATCH):
            cell, b = self.pieces.locate(part.x, static=part.x.device.type != "cpu")
            # Rows off the mesh get no weight: dropping them would wait for the device.
            weights = part.weights * (cell >= 0)
            b = b * (cell >= 0)[:, None]
            cell = cell.clamp(min=0)
            linear = part.linear
            q = part.covariates.shape[1] + 1
            if self.sums is None:
                self.sums = Sums.zeros(self.pieces, q, part.y.shape[1], self.folds)
                self.offset = torch.cat([linear[:1000], part.y[:1000]], 1).median(0).values
                self.offset[0] = 0
            if self.folds > 1:
                cell = cell + len(self.pieces.dual) * (shuffle_keys(part.x, self.seed) % self.folds)
            self.sums.add(self.pieces, cell, b, part.y - self.offset[q:], weights, linear - self.offset[:q])
        return self

    def pool(self, processes: Processes) -> "Accumulator":
        """Make the sums those of all the processes, about one offset. Call it once, on every process."""
        own = None if self.sums is None else (self.offset.cpu(), self.sums.linear.shape[1])
        if processes.size == 1 or not (known := next(filter(None, processes.gather(own)), None)):
            return self
        offset = known[0].to(self.pieces.dual.device)
        q = known[1]
        if self.sums is None:
            self.sums = Sums.zeros(self.pieces, q, len(offset) - q, self.folds)
            self.offset = offset
        shifted = self.sums.rescaled(offset - self.offset, torch.ones_like(offset))
        self.sums = Sums(*(processes.add_up(part.contiguous()) for part in shifted.parts()))
        self.offset = offset
        return self

    def standardised(self, known: bool = False) -> tuple[Sums, Tensor, Tensor]:
        """Sums in which covariates and maps have mean 0 and variance 1, and their centres and scales.

        Maps whose noise is ``known`` keep their scale, and so does that noise.
        """
        if self.sums is None or not self.sums.count.any():
            raise ValueError("No observation lies on the mesh; check the coordinates against the domain.")
        centre, scale = self.sums.centre_and_scale()
        q = self.sums.linear.shape[1]
        if known:
            scale[q:] = 1
        sums = self.sums.rescaled(centre, scale)
        check_independent(sums.linear.sum(0)[:, :q])
        return sums, self.offset + centre, scale
