"""Regression of maps on scalar covariates, one GLS for each spatial scale (Ovalle-Muñoz and Ruiz-Medina).

What the scales up to the truncation leave over is one more group, fitted point by point, so the
coefficient maps keep all the detail of the data.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.linalg.toeplitz import Toeplitz, convolve, multiply
from sphere_dk.models.gls.design import Design
from sphere_dk.models.gls.errors import Residuals, coefficient_errors
from sphere_dk.models.gls.gaps import gap_errors, record_grams
from sphere_dk.models.gls.local_memory import cosine_transform
from sphere_dk.models.gls.memory import Memory, innovation_variance, minimum_contrast, restricted_likelihood
from sphere_dk.models.gls.spatial_basis import area_weights, orthonormal_degrees
from sphere_dk.nn.gls import gls_weights

# Points whose leftover series estimate its memory.
_LEFTOVER_SERIES = 64
# Trailing degrees with less than this share of the residual variance hold only leakage from the others.
_EMPTY = 1e-6


def fit_maps(
    x: Tensor,
    maps: Tensor,
    design: Tensor,
    terms: Design,
    degree: int,
    memory: str | Sequence[float],
    horizon: int,
    progress: Callable[[str], None],
) -> tuple[dict[str, Tensor], Memory]:
    """Fit ``maps (T, n)``, NaN where missing and overwritten here, on the rows ``design (T, q)`` of ``terms``.

    Returns:
        The tables of :func:`coefficient_errors`, with ``immediate_variance (p, n)`` for the responses at
        lag 0 if there are lags. At the points, ``beta (q, n)``, the errors' ``forecast (horizon, n)`` and
        the coefficients' ``correlation (q, q)``, or ``(n, q, q)`` if records differ. ``agreement (q,)`` is
        each map's slope on that of least squares, and ``departure (q,)`` their distance in the latter's
        standard errors. Then the memory of each degree and, last, of the leftover.
    """
    length, q = design.shape
    known = maps.isfinite()
    present = known.any(1)
    first = _least_squares(maps, design, known)
    progress("projecting on the spatial scales")
    weights = area_weights(x)
    blocks = orthonormal_degrees(x, weights, degree)
    groups = [(maps @ (block * weights[:, None])).T.contiguous() for block in blocks]
    if isinstance(memory, str):
        energy = torch.stack([series.square().sum() for series in groups])
        count = max(int((energy.flip(0).cumsum(0) > _EMPTY * energy.sum()).sum()), 1)
        blocks = blocks[:count]
        groups = groups[:count]
    basis = torch.cat(blocks, 1)
    sizes = [len(series) for series in groups]
    leftover = maps.addmm_(torch.cat(groups).T, basis.T, alpha=-1)
    groups.append(leftover[:, shuffle_keys(x).argsort()[:_LEFTOVER_SERIES]].T.contiguous())

    progress("estimating the memory")
    # A missing map is exactly accounted for by a regressor that is 1 at its time.
    padded = torch.cat(
        [design, (torch.arange(length, device=x.device)[:, None] == (~present).nonzero().T).double()], 1
    )
    if memory == "reml":
        found = restricted_likelihood(groups, padded)
    elif memory == "contrast":
        found = minimum_contrast(groups)
    else:
        alpha = design.new_tensor(memory)[
            torch.arange(len(groups), device=x.device).clamp(max=len(memory) - 1)
        ]
        found = Memory(alpha, torch.zeros_like(alpha), torch.zeros_like(alpha))

    progress("solving")
    autocovariance = found.covariance(length + horizon)
    matrices = Toeplitz(autocovariance[:, :length])
    estimator, covariance = gls_weights(matrices, padded)
    innovation = innovation_variance(groups, padded, matrices, estimator)
    ahead = length + torch.arange(horizon, device=x.device)[:, None] - torch.arange(length, device=x.device)
    kriging = matrices.solve(autocovariance[:, ahead])
    operators = torch.cat([estimator[:, :q], kriging - kriging @ padded @ estimator], 1)
    by_scale = torch.cat(
        [series @ operator.T for series, operator in zip(groups[:-1], operators, strict=False)]
    )
    solved = (basis @ by_scale).T + operators[-1] @ leftover

    progress("measuring the errors")
    filters = found.whitening(length)

    def innovations(series: Tensor, at: int) -> Tensor:
        return cosine_transform(convolve(filters[at], series - series @ estimator[at].T @ padded.T))

    white = [innovations(series, at) for at, series in enumerate(groups)]
    for part in leftover.split(1024, 1):
        part.copy_(innovations(part.T, -1).T)
    norm = innovation / torch.stack([part.square().mean() for part in white]).clamp(min=1e-300)
    contrasts = torch.eye(q, device="cpu").to(design)
    if terms.lags:
        contrasts = torch.cat([contrasts, terms.responses(q)[:, 0]])
    variances = (contrasts @ covariance[:, :q, :q] * contrasts).sum(2)
    residuals = Residuals(x, weights, blocks, basis, torch.cat(white[:-1]), leftover.T)
    shares = innovation * innovation.new_tensor([*sizes, 1])
    tables = coefficient_errors(
        residuals,
        (variances * norm[:, None]).sqrt(),
        known,
        padded,
        contrasts,
        found,
        mapped=terms.covariate_columns + terms.trend_columns,
        steady=[0, *terms.trend_columns],
        estimated=isinstance(memory, str),
    )
    pooled = (covariance[:, :q, :q] * shares[:, None, None]).sum(0)
    correlation = pooled / pooled.diagonal().sqrt() / pooled.diagonal().sqrt()[:, None]
    seen = known.sum(0)
    if (partial := seen < present.sum()).any():
        factors, correlations = gap_errors(
            known[:, partial], present, padded, contrasts, found.averaged(shares)
        )
        tables["variance"][:, partial] *= factors
        correlation = correlation.expand(len(x), q, q).index_put((partial,), correlations)
    tables["variance"], tables["immediate_variance"] = tables["variance"].tensor_split([q])
    tables |= {"beta": first + solved[:q], "forecast": solved[q:], "correlation": correlation}

    # Hausman's comparison: if the model holds, least squares differs from GLS by less than its own error.
    ordinary = torch.linalg.pinv(design * present[:, None])
    loss = (
        shares @ (multiply(autocovariance[:, None, :length], ordinary) * ordinary).sum(2) / pooled.diagonal()
    )
    expected = (loss * (tables["variance"] @ weights)).clamp(min=1e-300)
    tables["departure"] = (solved[:q].square() @ weights / expected).sqrt()
    tables["agreement"] = (tables["beta"] * first) @ weights / (first.square() @ weights).clamp(min=1e-300)
    return tables, found


def _least_squares(maps: Tensor, design: Tensor, known: Tensor) -> Tensor:
    """Each point's ordinary fit ``(q, n)``; leaves residuals in ``maps``, 0 in the gaps."""
    origin = maps[known.any(1)].nanmedian(0).values
    maps.sub_(origin).nan_to_num_(0)
    inverse = torch.linalg.pinv(record_grams(known, design), hermitian=True)
    beta = (inverse @ (maps.T @ design)[..., None])[..., 0].T
    maps.addmm_(design, beta, alpha=-1).masked_fill_(~known, 0)
    beta[0] += origin
    return beta
