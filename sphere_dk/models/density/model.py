"""The density of a pattern of points, positive everywhere and as fine as the points allow."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from torch import Tensor

from sphere_dk.geometry.points import as_float64, as_points
from sphere_dk.inference.batch import MIN_SITES
from sphere_dk.inference.calibration import check_level
from sphere_dk.inference.draws import check_request
from sphere_dk.models.checkpoint import StoredModel
from sphere_dk.models.density.mixture import Mixture
from sphere_dk.models.density.scales import blend
from sphere_dk.models.density.support import Part, Sphere

# Draws that find a threshold, whose mass is then good to 0.3%; and that find the kernels' mass in a domain, to 0.05%.
_THRESHOLD_DRAWS = 30_000
_MASS_DRAWS = 500_000
# Sites that agree to so many decimals of a radian, 6 mm on the Earth, are one.
_DECIMALS = 9


class Density(StoredModel):
    """Where points fall: a blend of adaptive kernel estimates, from the nearest neighbours' scale to the globe's.

    Args:
        domain: Where points can fall, as for :class:`~sphere_dk.SplineSmoother`. Outside it the density is 0.
        seed: Of the folds.

    Examples:
        >>> import sphere_dk as sdk
        >>> x = sdk.to_xyz(lon=range(0, 360, 6), lat=[20, 22, 21] * 20)
        >>> density = sdk.Density().fit(x)
        >>> (density.predict(sdk.to_xyz(lon=0, lat=[21, -60])) > density.threshold(0.95)).tolist()
        [True, False]
    """

    def __init__(self, domain: Any = None, *, seed: int = 0) -> None:
        super().__init__()
        if isinstance(domain, str) and domain in ("data", "mask"):
            raise ValueError(
                f"A density cannot take domain={domain}; give a GeoJSON file, a polygon or a gridded mask."
            )
        self._domain = None
        if domain is not None:
            from sphere_dk.geometry.domain import Domain  # only domains need shapely

            self._domain = Domain.of(domain)
            if self._domain.planar:
                raise ValueError("A density lies on the sphere; give the domain in degrees.")
        self._support = Sphere() if domain is None else Part(self._domain)
        self._remember(domain=self._domain, seed=seed)
        self._fit: dict[str, Any] = {}

    def fit(self, x: Any, weights: Any = None, *, progress: Callable[[str], None] | None = None) -> Self:
        """Fit to points ``(n, 3)``. Only the ratios of ``weights`` ``(n,)`` count, and a NaN drops its point."""
        x = as_points(x).detach()
        given = (
            x.new_ones(x.shape[:-1]) if weights is None else as_float64(weights, "weights", x.device).detach()
        )
        if given.shape != x.shape[:-1]:
            raise ValueError(
                f"weights has shape {tuple(given.shape)}; give one for each point, {tuple(x.shape[:-1])}."
            )
        x, given = x.reshape(-1, 3), given.flatten()
        if (bad := (given < 0) | given.isinf()).any():
            row = int(bad.nonzero()[0])
            raise ValueError(
                f"weights must be finite and not negative, but row {row} has {float(given[row]):g}."
            )
        tally = {"missing": int((~(given > 0)).sum()), "outside": 0}
        x, given = x[given > 0], given[given > 0]
        if self._domain is not None and len(x):
            x, inside, _ = self._domain.admit(x)
            x, given, tally["outside"] = x[inside], given[inside], int((~inside).sum())
        sites, site = x.round(decimals=_DECIMALS).add(0.0).unique(dim=0, return_inverse=True)
        if len(sites) < MIN_SITES:
            outside = f"; {tally['outside']:,} points lie outside the domain" if tally["outside"] else ""
            raise ValueError(
                f"A density needs at least {MIN_SITES} distinct sites, not {len(sites)}{outside}."
            )
        if tally["outside"]:
            warnings.warn(
                f"{tally['outside']:,} points lie outside the domain, and are left out.", stacklevel=2
            )
        support, seed = self._support, self.hparams["seed"]
        found = blend(
            torch.nn.functional.normalize(sites, dim=1),
            given.new_zeros(len(sites)).index_add(0, site, given / given.max()),
            support.share,
            support.area,
            seed,
            progress or (lambda stage: None),
        )
        kernels = found.kernels
        if self._domain is not None:  # each kernel's share was rough
            kept = self._draws(kernels, _MASS_DRAWS, torch.Generator().manual_seed(seed))
            mass = kernels.masses.sum() * len(kept) / _MASS_DRAWS
            kernels = replace(kernels, masses=kernels.masses * (1 - found.uniform) / mass.clamp(min=1e-300))
        self.to(x.device)
        report = {"points": len(x), **tally, "kernels": len(kernels.masses), "log_prob": found.score}
        self._fit = {"kernels": asdict(kernels), "uniform": found.uniform, "report": report}
        return self

    def predict(self, x: Any, *, blur: float = 0.0) -> Tensor:
        """The density per steradian at points ``(..., 3)``.

        ``blur`` widens every kernel by that many radians, so that a grid does not miss a peak between its points.
        """
        if not blur >= 0:
            raise ValueError(f"blur must be an angle of 0 or more, in radians, not {blur!r}.")
        kernels = self._kernels
        if blur:
            wider = replace(kernels, widths=(kernels.widths**2 + blur**2).sqrt())
            kernels = replace(
                wider, masses=kernels.masses * self._support.share(kernels) / self._support.share(wider)
            )
        x = as_points(x)
        values = kernels(x.reshape(-1, 3).to(self.device)).view(x.shape[:-1]).to(x.device)
        return (values + self._fit["uniform"] / self._support.area) * self._support.holds(x)

    def forward(self, x: Any) -> Tensor:
        """The same as ``predict``."""
        return self.predict(x)

    def log_prob(self, x: Any) -> Tensor:
        """The logarithm of the density per steradian."""
        return self.predict(x).log()

    def sample(self, count: int = 1000, seed: int = 0) -> Tensor:
        """``(count, 3)``: independent draws."""
        check_request(count, seed)
        kernels, generator = self._kernels, torch.Generator().manual_seed(int(seed))
        even = int((torch.rand(int(count), generator=generator) < self._fit["uniform"]).sum())
        x = self._support.uniform(even, generator).to(self.device)
        while len(x) < count:
            x = torch.cat([x, self._draws(kernels, 2 * (int(count) - len(x)) + 10, generator)])
        return x[torch.randperm(int(count), generator=generator).to(x.device)]

    def threshold(self, level: float = 0.95) -> float:
        """The density above which that share of the mass lies, which outlines the smallest region that holds it."""
        check_level(level)
        return float(self.predict(self.sample(_THRESHOLD_DRAWS)).quantile(1 - level))

    def summary(self) -> dict[str, Any]:
        """``points`` used, ``missing`` and ``outside``; ``kernels``; and the mean ``log_prob`` in cross-validation."""
        return dict(self._fitted["report"])

    def get_extra_state(self) -> dict[str, Any]:
        return self._fit

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._fit = dict(state)

    def configure_optimizers(self) -> Any:
        raise ValueError("A Density needs all its points at once, and no Trainer; call its own fit(x).")

    def training_step(self, batch: Any) -> None:
        self.configure_optimizers()

    @property
    def _fitted(self) -> dict[str, Any]:
        if not self._fit:
            raise ValueError("This Density has not been fitted; call fit first.")
        return self._fit

    @property
    def _kernels(self) -> Mixture:
        return Mixture(**{name: part.to(self.device) for name, part in self._fitted["kernels"].items()})

    def _draws(self, kernels: Mixture, count: int, generator: torch.Generator) -> Tensor:
        """Those of so many draws from the Gaussians that fall in the domain."""
        chances = torch.rand(count, dtype=torch.float64, generator=generator).to(kernels.masses)
        normals = torch.randn(count, 2, dtype=torch.float64, generator=generator).to(kernels.masses)
        totals = kernels.masses.cumsum(0)
        x, within = kernels.place(torch.searchsorted(totals, chances * totals[-1]), normals)
        return x[within & self._support.holds(x)]
