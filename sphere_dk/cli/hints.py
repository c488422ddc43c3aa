"""Signs that values which were fitted as Gaussian follow another family."""

import re

import numpy as np

from sphere_dk.data.names import words_of
from sphere_dk.data.records import Observations

_DIRECTION = re.compile(r"\b(direction|w?dir|wd|drct|bearing|azimuth|heading|aspect)\b")
_TEMPERATURE = re.compile(
    r"\b(temp\w*|sst|t(min|max|avg|as| m)?|k|kelvin|celsius|fahrenheit|(deg\w* ?)?[cf])\b"
)
_DEGREES = re.compile(r"(°|deg(rees?)?)[ _]?(?P<compass>true|t|magnetic|(clockwise[ _])?from[ _]north)?")
# A map may pass a bound by this share of the data's mean unremarked.
_SLACK = 0.01


def family_hint(data: Observations, means: np.ndarray) -> str | None:
    """One line that names the family to try, given the first map's fitted ``means``; or None."""
    values = data.values[np.isfinite(data.values)]
    low, high = values.min(), values.max()
    words = " ".join(words_of(f"{data.name} {data.long_name or ''} {data.standard_name or ''}"))
    units = (data.units or "").strip().lower()
    if _is_direction(words, units, high - low) and low >= -360 and high <= 360:
        return f"{data.name!r} looks like a direction, where 359° is next to 0°; if so, add family=angle."
    means = means[np.isfinite(means)]
    named = " ".join([words, *words_of(units)])
    if low < 0 or low == high or not means.size or _TEMPERATURE.search(named):
        return None
    top = 100 if units in ("%", "percent") or high == 100 else 1
    shares = top / 2 < high <= top
    slack = _SLACK * values.mean()
    if shares and (means.min() < -slack or means.max() > top + slack):
        family = "binomial" if np.isin(values, (0, top)).all() else "fraction"
        return (
            f"The values lie within 0 and {top}, but the map runs from {means.min():.3g} to {means.max():.3g}; "
            f"{'divide them by 100 and ' * (top == 100)}try family={family}."
        )
    # Positive values that neither reach zero often nor crowd towards it may be so by chance.
    crowded = (values == 0).mean() > 0.02 or np.median(values) < high / 3
    if crowded and means.min() < -slack:
        family = "negative_binomial" if not (values % 1).any() else "gamma" if low else "tweedie"
        return f"The values are never negative, but the map falls to {means.min():.3g}; try family={family}."
    return None


def _is_direction(words: str, units: str, span: float) -> bool:
    """Plain degrees may be a slope's or a temperature's, which never span half a turn."""
    named = bool(_DIRECTION.search(words))
    if degrees := _DEGREES.fullmatch(units):
        return named or bool(degrees["compass"]) or span > 180
    return named and not units and span > 180
