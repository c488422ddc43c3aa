"""The error of a mean map, and how many standard errors hold at one point, at all at once, or for most findings."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

# Simulated maxima: the paper's number, and ours, which puts the level within 0.4%.
_DRAWS = {"paper": 1000, "cosine": 4000}
_PAPER_SHARE = 0.95
# Entries of simulated fields held at a time.
_ENTRIES = 500_000


class Error(NamedTuple):
    """Fields ``(..., K)`` whose mean square is the variance, and its degrees of freedom: one number, or ``(...)``."""

    fields: Tensor
    freedom: Tensor | float

    @property
    def std(self) -> Tensor:
        return self.fields.square().mean(-1).sqrt()

    def minus(self, other: "Error") -> "Error":
        """Of the difference of two independent means."""
        both = (self.fields, other.fields)
        count = min(part.shape[-1] for part in both)
        fields = self.fields[..., :count] - other.fields[..., :count]
        if isinstance(self.freedom, Tensor) or isinstance(other.freedom, Tensor):
            first, second = self.std.square() + 1e-150, other.std.square() + 1e-150
            welch = (first + second) ** 2 / (first**2 / self.freedom + second**2 / other.freedom)
            return Error(scaled(fields, self.std.square() + other.std.square()), welch)
        if self.freedom < math.inf:
            return Error(fields, count)
        total = sum(part.shape[-1] for part in both)  # only the covariance of batch means counts
        return Error(torch.cat([part * (total / part.shape[-1]) ** 0.5 for part in both], -1), math.inf)

    def half_width(self, tail: float) -> Tensor:
        """What the error exceeds on one side with this probability."""
        return self.std * self.fields.new_tensor(-special.stdtrit(_plain(self.freedom), tail))

    def tails(self, difference: Tensor) -> Tensor:
        """The probability, on one side, of an error larger than each difference."""
        ratio = torch.where(difference == 0, 0 * self.std, difference.abs() / self.std)
        return ratio.new_tensor(special.stdtr(_plain(self.freedom), -_plain(ratio)))


@dataclass(frozen=True)
class Maxima:
    """The law of the largest standardised error: sorted draws on the scale of Student's t with that freedom."""

    draws: Tensor
    freedom: float

    @classmethod
    def of(cls, fields: Tensor, method: str, seed: int) -> Self:
        """From the fields ``(k, K)`` of an :class:`Error` at k points."""
        if method == "paper":
            return cls(_gaussian_maxima(fields, _DRAWS[method], seed).sort().values, math.inf)
        # The draws spent one of the K fields on the numerator; give it back at equal tail probability.
        count = fields.shape[1]
        draws = _rotated_maxima(fields, _DRAWS[method], seed).sort().values
        return cls(draws.new_tensor(stats.t.isf(stats.t.sf(_plain(draws), count - 1), count)), count)

    def quantile(self, level: float) -> float:
        """The multiple of the standard error that holds everywhere at once, had all points the draws' freedom."""
        return max(float(self.draws.quantile(level)), float(stats.t.isf((1 - level) / 2, self.freedom)))

    def tail(self, level: float) -> float:
        """The one-sided probability to leave at each point, so that the level holds everywhere at once."""
        return float(stats.t.sf(self.quantile(level), self.freedom))

    def p_value(self, tail: float) -> float:
        """The share of draws with a tail at most so small, counting the observation among them."""
        return (1 + int((stats.t.sf(_plain(self.draws), self.freedom) <= tail).sum())) / (1 + len(self.draws))


def false_discovery(tails: Tensor, rate: float) -> tuple[float, float]:
    """The one-sided probability at which Benjamini and Hochberg (1995) stop, and Simes's p-value of no effect.

    Bounds at that probability miss the truth, on average, at no more than ``rate`` of the points found
    (Benjamini and Yekutieli, 2005).
    """
    ranks = torch.arange(1, len(tails) + 1, device=tails.device)
    adjusted = 2 * tails.sort().values * len(tails) / ranks
    found = max(int((ranks * (adjusted <= rate)).max()), 1)
    return rate / 2 * found / len(tails), float(adjusted.min())


def scaled(fields: Tensor, variance: Tensor) -> Tensor:
    """The fields ``(..., K)``, with that mean square ``(...)``."""
    return (
        torch.nn.functional.normalize(fields, dim=-1, eps=1e-300)
        * (fields.shape[-1] * variance).sqrt()[..., None]
    )


def _rotated_maxima(fields: Tensor, draws: int, seed: int) -> Tensor:
    """Draws of max |t| over the points, with K - 1 degrees of freedom.

    Independent Gaussian fields keep their joint law under any rotation among themselves, so a random
    combination of them can play the mean's error, and the rest its variance. No correlation is estimated.
    """
    directions = torch.nn.functional.normalize(_normals(fields, draws, seed), dim=0)
    cosine = _largest(torch.nn.functional.normalize(fields, dim=1, eps=1e-300), directions).clamp(
        max=1 - 1e-12
    )
    return cosine * ((fields.shape[1] - 1) / (1 - cosine**2)).sqrt()


def _gaussian_maxima(fields: Tensor, draws: int, seed: int) -> Tensor:
    """Hu and Li's §4.3: draws of max |ζ| from the principal components that hold most of the variance."""
    values, vectors = torch.linalg.eigh(fields.T @ fields)
    count = int((values.flip(0).cumsum(0) <= _PAPER_SHARE * values.sum()).sum()) + 1
    leading = torch.nn.functional.normalize(fields, dim=1, eps=1e-300) @ vectors[:, -count:]
    return _largest(leading, _normals(leading, draws, seed))


def _normals(fields: Tensor, draws: int, seed: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((fields.shape[1], draws))).to(fields)


def _largest(rows: Tensor, columns: Tensor) -> Tensor:
    parts = rows.detach().float().split(max(_ENTRIES // columns.shape[1], 1))  # ample for draws
    single = columns.float()
    return torch.stack([(part @ single).abs_().amax(0) for part in parts]).amax(0).double()


def _plain(values: Tensor | float) -> np.ndarray:
    """For Student's law, which torch lacks."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
