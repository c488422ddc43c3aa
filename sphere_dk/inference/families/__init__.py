"""The laws that values may follow, given the field."""

from typing import Any

from sphere_dk.inference.families.amounts import Gamma, Tweedie
from sphere_dk.inference.families.angle import Angle
from sphere_dk.inference.families.counts import Binomial, NegativeBinomial, Poisson
from sphere_dk.inference.families.family import Family, Gaussian
from sphere_dk.inference.families.fraction import Fraction

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Tweedie, Fraction, Angle)
}


def family_named(name: Any, parameters: dict[str, float] | None = None) -> Family:
    """A family, with the parameters that a fit found, if any."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, not {name!r}.")
    return FAMILIES[name](parameters or {})
