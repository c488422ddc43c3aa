"""Angers and Kim's smoothers on a manifold: the mixture prior of §4 and §5."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sphere_dk.inference.batch import Batch
from sphere_dk.inference.processes import ALONE, Processes
from sphere_dk.models.bayes.hyperprior import Component, mix, ratio_grid
from sphere_dk.models.bayes.manifolds import Manifold, Order

# The kernel form decomposes an n × n matrix: about half a minute and 1 GB at this size.
MAX_KERNEL_ROWS = 4000
# The prior variance of the intercept and the standardised covariates, relative to the smoothest function's.
_VAGUE = 1e3
# Values of basis functions held at a time.
_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Expansion:
    """The functions that a component is made of: covariates, eigenfunctions and the remainder's kernel.

    Attributes:
        zonal: Whether only the functions with the symmetry take part.
        diffuse: The factor on the prior variance of the eigenfunctions up to ``degree``.
    """

    manifold: Manifold
    degree: int
    order: Order
    zonal: bool
    diffuse: float = 1.0

    def variances(self, covariates: int, like: Tensor) -> Tensor:
        """Γ for the covariates and then the eigenfunctions, with 0 for those that the symmetry excludes."""
        degrees, weights, zonal = self.manifold.spectrum(self.degree, self.order)
        vague = _VAGUE * self.diffuse * float(self.manifold.spectrum(1, self.order)[1][1:].max())
        weights = torch.where(degrees == 0, vague, self.diffuse * weights * (zonal | (not self.zonal)))
        return torch.cat([weights.new_full((covariates,), vague), weights]).to(like)

    def design(self, x: Tensor, covariates: Tensor) -> Tensor:
        """Φ: the covariates and the eigenfunctions at the points."""
        return torch.cat([covariates, self.manifold.basis(self.degree).to(x.device)(x)], 1)

    def remainder(self, a: Tensor, b: Tensor | None = None) -> Tensor:
        """Q of (4.5), the kernel beyond the truncation: ``(n, m)``, or its diagonal ``(n,)`` without ``b``."""
        _, weights, zonal = self.manifold.spectrum(self.degree, self.order)
        weights = (weights * (zonal | (not self.zonal))).to(a)
        low = self.design(a, a[:, :0])
        if b is None:
            return self.manifold.kernel_diagonal(a, self.order, self.zonal) - low**2 @ weights
        return self.manifold.kernel(a, b, self.order, self.zonal) - low * weights @ self.design(b, b[:, :0]).T

    def kernel(
        self, rest: bool, a: Tensor, za: Tensor, b: Tensor | None = None, zb: Tensor | None = None
    ) -> Tensor:
        """The prior covariance between points with covariates, with the remainder if ``rest``; or its diagonal."""
        design = self.design(a, za)
        weighted = design * self.variances(za.shape[1], a)
        low = (weighted * design).sum(1) if b is None or zb is None else weighted @ self.design(b, zb).T
        return low + self.remainder(a, b) if rest else low


@dataclass(frozen=True)
class Posterior:
    """A mixture of components, their probabilities and the log evidence."""

    expansions: list[Expansion]
    components: list[Component]
    probabilities: Tensor
    evidence: Tensor
    scale: float


class Evidence:
    """The data as one form or the other needs it, from which the posterior under any prior follows.

    Args:
        batches: The standardised data.
        top: An expansion to the highest degree that will be asked for.
        remainder: ``"ignore"``, from sums; ``"noise"`` (§4) or ``"keep"`` (§5), from the kernel.
        design: Φ for a batch, if not the eigenfunctions' values: a histospline has their cell averages.
        processes: The processes among which the batches are divided, for the form that works from sums.
    """

    def __init__(
        self,
        batches: Iterable[Batch],
        top: Expansion,
        remainder: str,
        design: Callable[[Batch], Tensor] | None = None,
        processes: Processes = ALONE,
    ) -> None:
        self.top = top
        self.remainder = remainder
        self.count = 0
        kept = []
        total: Any = 0
        for batch in batches:
            for part in batch.split(max(_ENTRIES // top.manifold.count(top.degree), 1)):
                columns = design(part) if design else top.design(part.x, part.covariates)
                columns = (
                    torch.cat([columns, torch.ones_like(part.y), part.y], 1) * part.weights.sqrt()[:, None]
                )
                total = total + columns.T @ columns
                self.count = self.count + len(part)
                self.covariates = part.covariates.shape[1]
            if remainder != "ignore":
                check_kernel_size(self.count)
                kept.append(batch)
        self.count = sum(processes.gather(self.count))
        self.total = processes.add_up(total)
        self.data = Batch.joined(kept) if kept else None

    def posterior(self, degree: int, order: Order, symmetry: float, scale: float | None) -> Posterior:
        """Under the prior with this truncation, order and probability of symmetry."""
        ratios = ratio_grid(self.total[-2, -2])
        priors = {zonal: prior for zonal, prior in ((True, symmetry), (False, 1 - symmetry)) if prior > 0}
        expansions = [replace(self.top, degree=degree, order=order, zonal=zonal) for zonal in priors]
        components = []
        for expansion in expansions:
            variances = expansion.variances(self.covariates, ratios)
            if self.data is None:
                used = self._columns(degree)[variances > 0]
                sums = self.total[used][:, used], self.total[used, -1], self.total[-1, -1]
                components.append(Component.from_sums(*sums, variances[variances > 0], self.count, ratios))
                continue
            x = self.data.x
            root = self.data.weights.sqrt()
            design = expansion.design(self.data.x, self.data.covariates)
            # As a nuisance, the remainder is the prior's average of the two kinds: Q(p) in (4.6).
            shares = priors if self.remainder == "noise" else {expansion.zonal: 1.0}
            rest = sum(
                share * replace(expansion, zonal=zonal).remainder(x, x) for zonal, share in shares.items()
            )
            covariance = (design * variances @ design.T + rest) * root * root[:, None]
            components.append(Component.from_kernel(covariance, self.data.y[:, 0] * root, ratios))
        return Posterior(expansions, components, *mix(components, list(priors.values()), scale))

    def schwarz(self, degrees: Sequence[int]) -> list[float]:
        """(4.19) for each truncation against the first: the higher, the better.

        Least squares means nothing as it nears interpolation, so those truncations score -∞.
        """
        scores: list[float] = []
        for degree in degrees:
            used = self._columns(degree)
            if scores and len(used) > self.count / 2:
                scores.append(-math.inf)
                continue
            fit = torch.linalg.pinv(self.total[used][:, used], hermitian=True) @ self.total[used, -1]
            residual = max(
                float(self.total[-1, -1] - fit @ self.total[used, -1]),
                1e-12 * float(self.total[-1, -1]),
                1e-300,
            )
            scores.append(-(self.count * math.log(residual) + len(used) * math.log(self.count)) / 2)
        return [score - scores[0] for score in scores]

    def _columns(self, degree: int) -> Tensor:
        within = self.top.manifold.spectrum(self.top.degree, self.top.order)[0] <= degree
        return (
            torch.nn.functional.pad(within, (self.covariates, 0), value=True)
            .nonzero()[:, 0]
            .to(self.total.device)
        )


def check_kernel_size(count: int) -> None:
    """Refuse the kernel form before its matrix is allocated."""
    if count > MAX_KERNEL_ROWS:
        raise ValueError(
            f"The exact kernel form takes at most {MAX_KERNEL_ROWS:,} observations, not {count:,}; "
            "use BayesSmoother(remainder='ignore'), which works from sums."
        )
