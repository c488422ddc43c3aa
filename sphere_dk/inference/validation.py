"""The sites that a model holds out of its own fit, to choose its settings by."""

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys

# The usual share of sites held out. More validation sites than the most decide nothing better.
VALIDATION = 0.15
_MOST_HELD = 10_000


def site_keys(x: Tensor, seed: int) -> Tensor:
    """``(n,)`` random integers that depend on the site alone, so its repeats are held out together."""
    return shuffle_keys(torch.cat([x, (x * 1e4).frac()], 1), seed)  # float32 alone would merge near sites


def validation_cut(keys: Tensor, share: float, most: int = _MOST_HELD) -> int:
    """Sites whose key is below this are held out."""
    keys = keys.unique()
    return int(keys[min(max(min(round(share * len(keys)), most, len(keys) - 2), 1), len(keys) - 1)])
