"""Refusing an argument in one wording."""

from collections.abc import Mapping
from typing import Any


def require(arguments: Mapping[str, Any], **rules: tuple[Any, str]) -> None:
    """Refuse the first of the arguments whose rule, a truth and what was expected, does not hold."""
    for name, (holds, expected) in rules.items():
        if not holds:
            raise ValueError(f"{name} must be {expected}, not {arguments[name]!r}.")
