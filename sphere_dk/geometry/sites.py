"""Choosing well-spread sites, and finding near ones."""

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from sphere_dk._threads import budget
from sphere_dk.geometry.points import shuffle_keys

# Candidates for each site chosen: more make the spacing hardly more even.
_CANDIDATES = 20
# Distances held at a time by the exhaustive search; past this many, a CPU builds a tree instead.
_DISTANCES = 4_000_000
# A GPU is quick at the exhaustive search and must wait for a tree on the host, so it changes over later.
_DEVICE_DISTANCES = 64 * _DISTANCES


def fibonacci(count: int) -> Tensor:
    """``(count, 3)`` unit vectors spread evenly over the whole sphere."""
    index = np.arange(count) + 0.5
    z = 1 - 2 * index / count
    angle = np.pi * (3 - 5**0.5) * index
    return torch.from_numpy(
        np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    )


def spread(x: Tensor, count: int) -> Tensor:
    """At most ``count`` distinct rows of ``x`` that cover it evenly: each is farthest from those before."""
    pool = x[shuffle_keys(x).argsort()[: _CANDIDATES * count]]
    columns = pool.detach().cpu().numpy().T.copy()
    gap = np.full(len(pool), np.inf)
    chosen = [0]
    for _ in range(count - 1):
        np.minimum(gap, ((columns - columns[:, chosen[-1], None]) ** 2).sum(0), out=gap)
        if gap.max() == 0:
            break
        chosen.append(int(gap.argmax()))
    return pool[chosen]


def nearest(x: Tensor, x_new: Tensor, count: int) -> Tensor:
    """``(..., m, count)``: the rows of ``x (..., n, d)`` nearest each of ``x_new (..., m, d)``."""
    x = x.detach()
    x_new = x_new.detach()
    if torch.compiler.is_compiling():  # neither a tree nor a number of parts can be traced
        return ((x * x).sum(-1)[..., None, :] - 2 * x_new @ x.mT).topk(count, largest=False).indices
    most = _DISTANCES if x.device.type == "cpu" else _DEVICE_DISTANCES
    targets = x_new[..., 0].numel() if x.ndim == 2 else x_new.shape[-2]
    if targets * x.shape[-2] > most and x[..., 0].numel() and x_new.numel():
        return _by_trees(x.cpu(), x_new.cpu(), count).to(x.device)
    parts = x_new.split(max(_DISTANCES // max(x[..., 0].numel(), 1), 1), -2)
    return torch.cat([torch.cdist(part, x).topk(count, largest=False).indices for part in parts], -2)


def _by_trees(x: Tensor, x_new: Tensor, count: int) -> Tensor:
    """:func:`nearest` in O((n + m) log n), with a tree for each batch item of ``x``."""
    if x.ndim == 2:
        tree = cKDTree(x.numpy(), balanced_tree=False)
        rows = tree.query(x_new.numpy(), range(1, count + 1), workers=budget())[1]
        return torch.from_numpy(rows)
    shape = torch.broadcast_shapes(x.shape[:-2], x_new.shape[:-2])
    items = (part.expand(*shape, -1, -1).flatten(0, -3) for part in (x, x_new))
    return torch.stack([_by_trees(a, b, count) for a, b in zip(*items, strict=True)]).unflatten(0, shape)
