"""Simultaneous bands: the pointwise level at which a whole map is covered.

Turning the whitened residuals in a random direction gives a field of Student's t with the errors' spatial
correlation. Its least p-value says how many separate chances the map has, whatever each place's own
degrees of freedom. An error in the variances that all places share is drawn once for the map: taken as each
place's own, it would widen the band for extremes that cannot occur.
"""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

# The level of a 95% band is then within about 0.005.
_DRAWS = 2000
# Below this many draws in the tail, it is continued in proportion, as Bonferroni's bound is.
_FEWEST = 20


def least_tails(sample: Tensor, freedom: float, shared: float) -> Tensor:
    """``(draws,)``: the least one-sided p-value over the map, from whitened residuals ``(n, K)``.

    A typical place has ``freedom`` degrees of freedom, and ``shared`` of their reciprocal is common to the map.
    """
    count = sample.shape[1]
    turns = torch.randn(
        count, _DRAWS, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    turns = torch.nn.functional.normalize(turns, dim=0).to(sample)
    parts = torch.nn.functional.normalize(sample, dim=1, eps=1e-300).split(512)
    cosine = torch.stack([(part @ turns).abs().amax(0) for part in parts]).amax(0).clamp(max=1 - 1e-15)
    largest = cosine * ((count - 1) / (1 - cosine**2)).sqrt()
    tails = stats.t.sf(largest.cpu().numpy(), count - 1)
    if shared > 0:
        variances = stats.chi2.ppf((np.arange(_DRAWS) + 0.5) / _DRAWS, 1 / shared) * shared
        local = 1 / max(1 / freedom - shared, 1e-9)
        tails = stats.t.sf(stats.t.isf(tails, local) / np.sqrt(variances), freedom)
    return sample.new_tensor(tails)


def simultaneous_tail(tails: Tensor, level: float) -> Tensor:
    """``(k,)``: the tail to leave at each place, from the :func:`least_tails` ``(k, draws)`` of k maps."""
    if not len(tails):
        return tails[:, 0]
    share = max(1 - level, _FEWEST / tails.shape[1])
    return (tails.quantile(share, dim=1) * (1 - level) / share).clamp(max=(1 - level) / 2)
