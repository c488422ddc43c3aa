"""Kriging of counts, shares and amounts: each Newton step kriges working values, and moves the covariance."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sphere_dk.geometry.points import shuffle_keys
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.families.newton import Field, Working, newton
from sphere_dk.linalg.segment import segment_sum
from sphere_dk.models.kriging import forms
from sphere_dk.models.kriging.evidence import Evidence, detrended, standardised
from sphere_dk.models.kriging.fitting import Fit, tables
from sphere_dk.models.kriging.merging import cells
from sphere_dk.models.kriging.patches import Patches
from sphere_dk.models.kriging.posterior import KrigingPosterior
from sphere_dk.models.kriging.search import Candidate, maximised
from sphere_dk.models.kriging.spacetime import forms as spacetime
from sphere_dk.models.kriging.spacetime.frame import Frame, distinct_rows, spacing
from sphere_dk.models.kriging.spacetime.posterior import SpaceTimePosterior
from sphere_dk.models.kriging.spacetime.windows import Windows
from sphere_dk.models.kriging.vecchia import Conditionals, Sites, earlier_neighbours
from sphere_dk.nn.kriging import krige_each

# The step at which the form of the covariance is chosen. Before it the working values are too crude.
_CHOOSING = 2
# The most cells until then. Two steps later they are drawn for the last time.
_EARLY_CELLS = 20_000
# Ranges are at least this many spacings of the places, if finer variation can count as dispersion.
_SHORTEST = 1.0
# Conditionals that choose it, and the power that grades them towards the coarse scales.
_SAMPLE = (1500, 2)
# Evaluations of the likelihood in each step, and a gain in -2 log L that is not worth one.
_EVALUATIONS = 3
_GAIN = 0.3
# With no more cells than this, every prediction rests on them all.
_EXACT = 600
# In time, the steps' own sets are this share of the size.
_STEP_SETS = 0.4


def fit_linked(
    batch: Batch,
    family: Linked,
    neighbours: int,
    given: dict[str, float],
    seed: int,
    progress: Callable[[str], None],
) -> tuple[Fit, Linked]:
    """The posterior on the link's scale, and the family with its parameters."""
    frame = Frame.of(replace(batch, y=family.started(batch).link(batch.y, batch.effort)))
    batch = frame.applied(batch) if frame else batch.without_axes()
    # In the order of their keys, the rows give the same fit in whatever order they came.
    batch = batch[shuffle_keys(torch.cat([batch.x, batch.covariates, batch.y], 1), seed).argsort(stable=True)]
    steps = _Steps(batch, frame, neighbours, given, seed, progress)
    if family.free:
        steps.form = replace(steps.form, shortest=_SHORTEST * spacing(distinct_rows(batch.points)))
    last = newton(family, batch, len(batch), steps)
    return steps.finished(last.sample), last.family


class _Steps:
    """The fit that :func:`newton` repeats, with the covariance and the cells of rows that it has reached."""

    def __init__(
        self,
        batch: Batch,
        frame: Frame | None,
        neighbours: int,
        given: dict[str, float],
        seed: int,
        progress: Callable[[str], None],
    ) -> None:
        self.frame = frame
        self.neighbours = neighbours
        self.given = given
        self.seed = seed
        self.progress = progress
        columns, self.centre, self.scale = standardised(batch)
        self.centre[-1] = 0
        self.scale[-1] = 1
        self.linear = columns[:, :-1]
        rows = Sites(batch.x, columns, torch.ones_like(batch.weights), torch.zeros_like(batch.weights))
        form = spacetime.first_guess(rows, frame, given) if frame else forms.first_guess(rows, given)
        self.form: Candidate = form.with_known_noise()

    def __call__(self, working: Working) -> Field:
        self.progress(f"step {working.step + 1}")
        rows = working.sample
        if not working.step or (working.step in (_CHOOSING, _CHOOSING + 2) and not self.frame):
            self._merge(rows, _EARLY_CELLS if working.step <= _CHOOSING else len(rows))
        evidence = self._evidence(rows)
        fitted = evidence.regression(self.form)
        if working.step and len(evidence.graded) > 2:
            self.form = self._moved(evidence.conditionals(evidence.graded, fitted), working.step)
            fitted = evidence.regression(self.form)
        sites = evidence.sites
        covariance, variance, _ = self.form.model()
        noise = sites.noise(covariance.nugget, variance)
        kriged, unexplained, _ = krige_each(
            covariance, sites.x, detrended(sites, fitted), noise, sites.x, self.near
        )
        rest = self.linear - kriged[self.cell, :-1]
        spread = unexplained[self.cell] + (rest @ fitted.slope_covariance * rest).sum(1)
        known = kriged[self.cell, -1:] + self.linear @ fitted.slopes, variance * spread[:, None]
        return lambda batch: known  # kriging holds every row, so is asked about no others

    def finished(self, rows: Batch) -> Fit:
        """The posterior for the last working values."""
        evidence = self._evidence(rows)
        fitted = evidence.regression(self.form)
        count = len(self.x)
        arguments: dict[str, Any] = {
            "covariances": [self.form.model().covariance.state()],
            "turned": None,
            "scale_free": False,
            "neighbours": count if count <= _EXACT else min(self.neighbours, count),
            "stationarity": math.inf,
            **tables(evidence.sites, [fitted], self.centre, self.scale),
        }
        posterior = (
            SpaceTimePosterior(asdict(self.frame), **arguments)
            if self.frame
            else KrigingPosterior(**arguments)
        )
        return Fit(posterior, rows.y[:0], {"single": (self.form, fitted)})

    def _moved(self, conditionals: Conditionals, step: int) -> Candidate:
        form = self.form
        if step == _CHOOSING and not self.frame:
            return forms.for_working_values(form, conditionals, self.given)
        if step == _CHOOSING and self.frame:
            form = spacetime.enriched(form, self.frame, "scale" not in self.given)
        return maximised(
            form, conditionals, forms.LONGEST_COMPONENT, _EVALUATIONS, _GAIN * len(form.smoothness) ** 2
        )

    def _merge(self, rows: Batch, most: int) -> None:
        """Choose the cells, in random order, and their neighbours. In time, only rows at one site are merged."""
        if self.frame:
            cell = shuffle_keys(rows.x).unique(return_inverse=True)[1]
        else:
            cell = cells(rows.x, rows.weights, self.form.model(), most)
        count = int(cell.max()) + 1
        keys = shuffle_keys(torch.arange(count, device=cell.device)[:, None], self.seed)
        self.cell = keys.argsort().argsort()[cell]
        self.x = self._means(rows.x, rows.weights)
        neighbours = min(self.neighbours, count)
        if self.frame:
            search = Windows(self.x, self.frame, neighbours).earlier
            fewer = neighbours if neighbours == count else math.ceil(_STEP_SETS * neighbours)
            self.near = Windows(self.x, self.frame, fewer).sets(self.x)
        else:
            search = partial(earlier_neighbours, self.x, count=neighbours)
            self.near = Patches(self.x, neighbours).nearest(self.x, neighbours + 1)[1]
        found: list[Tensor] = []

        def earlier(chosen: Tensor) -> Tensor:  # every step chooses the same
            found[:] = found or [search(chosen)]
            return found[0]

        self.earlier = earlier

    def _means(self, values: Tensor, weights: Tensor) -> Tensor:
        count = int(self.cell.max()) + 1
        return segment_sum(values * weights[:, None], self.cell, count) / segment_sum(
            weights[:, None], self.cell, count
        )

    def _evidence(self, rows: Batch) -> Evidence:
        columns = torch.cat([self.linear, rows.y], 1)
        weights = segment_sum(rows.weights, self.cell, len(self.x))
        sites = Sites(self.x, self._means(columns, rows.weights), weights, torch.zeros_like(weights))
        contrasts = (columns - sites.columns[self.cell]) * rows.weights.sqrt()[:, None]
        return Evidence(
            sites, rows.y[:0], self.earlier, sample=_SAMPLE, even=False, within=contrasts.T @ contrasts
        )
