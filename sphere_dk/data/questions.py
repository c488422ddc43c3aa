"""What is asked of a model besides its mean and error: draws, a probability and the gradient, as named fields."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

# Drawn values held at once, 1.6 GB in each copy, and in a whole file, 16 GB.
_MOST_HELD = 200_000_000
_MOST_WRITTEN = 2_000_000_000


def field_suffixes(others: Iterable[str]) -> list[str]:
    """What ends the names of fields: nothing for the first map or term, and ``_NAME`` for the ``others``."""
    return ["", *(f"_{name.replace('/', '_').strip()}" for name in others)]


def map_suffixes(model: Any) -> list[str]:
    """Those of a model's maps."""
    return field_suffixes(model.metadata.get("others", ()))


@dataclass(frozen=True)
class Questions:
    """Each adds fields to a prediction. It is false if nothing is asked.

    Attributes:
        samples: How many joint draws to make from ``seed``, as the field ``samples``.
        above: The threshold of ``probability``.
        gradient: Whether to add ``gradient_east`` and ``gradient_north``, per kilometre.
    """

    samples: int = 0
    above: float | None = None
    gradient: bool = False
    seed: int = 0

    def __bool__(self) -> bool:
        return bool(self.asked)

    @property
    def asked(self) -> list[str]:
        """Those of ``probability``, ``gradient`` and ``samples`` that are."""
        wanted = {"probability": self.above is not None, "gradient": self.gradient, "samples": self.samples}
        return [kind for kind, given in wanted.items() if given]

    def check_size(self, places: int, steps: int = 1) -> None:
        """Refuse more draws than memory or a file should hold; ``places`` counts all the maps of one step."""
        most = min(_MOST_HELD // max(places, 1), _MOST_WRITTEN // max(places * steps, 1))
        if self.samples > most:
            fewer = f"samples={most} or fewer, or for " if most else ""
            raise ValueError(
                f"samples={self.samples} at {places * steps:,} places is {self.samples * places * steps:,} "
                f"values, too many to hold; ask for {fewer}fewer {'times or ' * (steps > 1)}sites."
            )

    def blank(self, model: Any, size: int) -> dict[str, np.ndarray]:
        """The fields at so many places, all NaN: ``(size,)``, or ``(samples, size)`` for draws."""
        return {
            name: np.full((self.samples, size) if name.startswith("samples") else size, np.nan)
            for name in self.attributes(model)
        }

    def answers(self, model: Any, x: Any, lon: np.ndarray, **given: Any) -> Iterator[tuple[str, np.ndarray]]:
        """Each field by name at the points ``x``, whose longitudes say where east is at a pole."""
        from sphere_dk.geometry.points import EARTH_RADIUS_KM

        suffixes = map_suffixes(model)
        shape = (lon.size, len(suffixes))

        def named(kind: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
            return ((kind + suffix, values[..., at]) for at, suffix in enumerate(suffixes))

        if self.above is not None:
            chance = model.probability(x, self.above, **given)
            yield from named("probability", chance.cpu().numpy().reshape(shape))
        if self.gradient:
            slope = model.gradient(x, **given).cpu().numpy().reshape(*shape, 3) / EARTH_RADIUS_KM
            east = np.column_stack([-np.sin(np.radians(lon)), np.cos(np.radians(lon)), np.zeros(lon.size)])
            for side, direction in (("east", east), ("north", np.cross(x.numpy(), east))):
                yield from named(f"gradient_{side}", np.einsum("nmk,nk->nm", slope, direction))
        if self.samples:
            draws = model.sample(x, self.samples, self.seed, **given)
            yield from named("samples", draws.cpu().numpy().reshape(self.samples, *shape))

    def attributes(self, model: Any) -> dict[str, dict[str, Any]]:
        """Each field's name, and its attributes in NetCDF."""
        found: dict[str, dict[str, Any]] = {}
        for suffix, (name, units) in zip(map_suffixes(model), map_labels(model), strict=True):
            if self.above is not None:
                title = f"probability that {name} exceeds {self.above:.12g} {units or ''}".strip()
                found[f"probability{suffix}"] = {"long_name": title, "units": "1", "threshold": self.above}
            for side in ("east", "north") if self.gradient else ():
                found[f"gradient_{side}{suffix}"] = {
                    "long_name": f"{side}ward gradient of {name}, per kilometre",
                    "units": f"({units}) km-1" if "/" in (units or "") else f"{units or ''} km-1".strip(),
                }
            if self.samples:
                labels = {"long_name": f"joint draws of {name}", "seed": str(self.seed)}
                found[f"samples{suffix}"] = labels | ({"units": units} if units else {})
        return found


NO_QUESTIONS = Questions()


def map_labels(model: Any) -> list[tuple[str, str | None]]:
    """The name and units of each map. Only the first one's units are known."""
    known = model.metadata
    first = (known.get("long_name") or known.get("name") or "the field", known.get("units"))
    return [first, *((name, None) for name in known.get("others", ()))]
