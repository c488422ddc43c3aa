"""Whether a run's figures have coastlines."""

from typing import Any

from sphere_dk.cli.settings import Settings
from sphere_dk.data.names import words_of

# In the name of a longitude: right ascension, and galactic or ecliptic longitude.
_SKY = {"ra", "raj", "radeg", "ascension", "glon", "galactic", "elon", "ecliptic"}


def wants_coasts(settings: Settings, data: Any) -> bool:
    """The ``coastlines`` setting; by default, unless the file's format or its coordinates' names say otherwise."""
    if settings.get("coastlines") is not None:
        return settings["coastlines"]
    return data.earth and not _SKY & set(words_of(str(settings.get("lon"))))


def shows_coasts(model: Any) -> bool:
    """What was decided when a model was fitted."""
    return model.metadata.get("coastlines", True)
