"""Series of maps as in §5 of Hu and Li, in the plane and on the sphere."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.signal import lfilter

import sphere_dk as sdk
from sphere_dk.geometry.sites import fibonacci

_ANGLES = np.arange(12) * np.pi / 6
_DODECAGON = shapely.Polygon(0.5 + 0.5 * np.c_[np.cos(_ANGLES), np.sin(_ANGLES)])
DOMAINS = {
    "square": shapely.box(0, 0, 1, 1),
    "12-gon": _DODECAGON,
    "12-gon, hole": _DODECAGON - shapely.box(0.35, 0.35, 0.65, 0.65),
}
# Moving-average and autoregressive taps; each process has variance 1.
DEPENDENCE = {
    "independent": ([1], [1]),
    "AR(0.8)": ([0.6], [1, -0.8]),
    "ARMA(0.65, 0.3)": ([0.6247, 0.1874], [1, -0.65]),
    "moving average": ([0.8, 0.4, 0.4, -0.1, -0.1, -0.1, -0.1], [1]),
}
LAWS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    "Laplace": lambda rng, shape: rng.laplace(0, 0.5**0.5, shape),
}
_WAVES = np.array([[1, 3], [3, 1], [3, 3], [5, 3], [3, 5], [5, 5], [5, 7]]) * np.pi / 2


@dataclass(frozen=True)
class Design:
    """Points, the true mean, seven orthogonal modes scaled by √λ, and the measurement errors' deviation."""

    x: np.ndarray
    mean: np.ndarray
    modes: np.ndarray
    noise: np.ndarray | float

    def draw(self, length: int, dependence: str, law: str, seed: int) -> np.ndarray:
        """Maps ``(length, n)`` from model (5.20)."""
        rng = np.random.default_rng(seed)
        scores = lfilter(*DEPENDENCE[dependence], rng.standard_normal((length + 100, 7)), axis=0)[100:]
        return self.mean + scores @ self.modes.T + self.noise * LAWS[law](rng, (length, len(self.x)))


def _modes(functions: np.ndarray) -> np.ndarray:
    """Orthogonalised, with the mean square 1/4 that the paper's have on the square, times √λ."""
    return np.linalg.qr(functions)[0] * len(functions) ** 0.5 / 2 * 2 ** (-np.arange(7) / 4)


def planar(domain: str, cells: int, varying: bool) -> Design:
    """About ``cells`` pixels within one of ``DOMAINS``."""
    side = round((cells / DOMAINS[domain].area) ** 0.5)
    x = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    s, t = x[shapely.contains_xy(DOMAINS[domain], *x.T)].T
    modes = _modes(np.sin(np.outer(t, _WAVES[:, 0])) * np.sin(np.outer(s, _WAVES[:, 1])))
    noise = 0.1 * (5 - np.exp(-s - t)) / (5 + np.exp(-s - t)) if varying else 0.1
    return Design(np.c_[s, t], 6 * np.sin(s + t) * np.exp(-2 * (s + t)) + 3 * s * np.sin(t), modes, noise)


def spherical(cells: int) -> Design:
    """The same on the whole sphere, with seven harmonics of degrees 1 to 4 as modes."""
    x = fibonacci(cells)
    modes = _modes(sdk.nn.Harmonics(4)(x).numpy()[:, [1, 2, 3, 6, 8, 13, 20]])
    return Design(x.numpy(), (2 * x[:, 0] + x[:, 1] * x[:, 2]).sin().numpy(), modes, 0.1)
