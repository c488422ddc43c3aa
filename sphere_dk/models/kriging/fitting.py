"""From observations to a posterior. Families and Huber's loss are loops round the same Gaussian fit."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from sphere_dk.gp.chart import Chart
from sphere_dk.gp.conditioning import conditioned
from sphere_dk.gp.fit import Fitted, Fitter, criterion
from sphere_dk.gp.likelihood import EVIDENCE, EXACT
from sphere_dk.gp.merging import merged
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.posterior import NEIGHBOURS, Posterior, Sizes
from sphere_dk.gp.process import Process
from sphere_dk.inference.batch import Batch, varies
from sphere_dk.inference.families.linked import Linked
from sphere_dk.inference.families.newton import Field, Working, newton
from sphere_dk.kernels.base import Kernel
from sphere_dk.kernels.library import Matern, Periodic
from sphere_dk.models.kriging import default
from sphere_dk.models.kriging.cycles import periods
from sphere_dk.models.kriging.design import Design, columns_read, in_own_order
from sphere_dk.models.kriging.fit import Fit
from sphere_dk.models.kriging.outliers import Screen

# The step of a family's fit at which the kernel is chosen. Before it the working values are too crude.
_CHOOSING = 2
# The rows on which screening is tried.
_TRIED = 6000


@dataclass(frozen=True)
class Settings:
    """The arguments of ``Kriging``. With an ``earlier`` fit, its parameters are kept and only the data is new.

    If ``robust`` is None, the data decides.
    """

    neighbours: int = NEIGHBOURS
    smoothness: float | None = None
    scale: float | None = None
    nugget: float | None = None
    robust: bool | None = False
    kernel: Kernel | None = None
    earlier: Fit | None = None


def _own_gradients(method: Any) -> Any:
    """Whatever the caller's mode, gradients are off but where the likelihood asks for them."""
    return torch.inference_mode(False)(torch.no_grad()(method))


class Fitting:
    """One fit, on its way.

    Attributes:
        data: The observations, in the order of ``rows``.
        best: The process so far.
    """

    @_own_gradients
    def __init__(
        self,
        data: Batch,
        settings: Settings,
        family: Linked | None,
        names: Sequence[str],
        progress: Callable[[str], None],
    ) -> None:
        self.data = data = in_own_order(data)
        self.settings = settings
        self.family = family
        self.progress = progress
        self.robust = bool(settings.robust)
        self.own = settings.kernel is None and settings.scale is None
        if settings.earlier:
            self.design = settings.earlier.design
        else:
            axes = {name: at for at, name in enumerate(data.axes.names, 3) if varies(data.x[:, at, None])}
            columns = columns_read(settings.kernel, data, names) if settings.kernel else axes
            fixed = bool(settings.kernel and settings.kernel.fixes_variance)
            self.design = Design.of(data, columns, [] if settings.kernel else list(axes), fixed)
            if family:
                self.design.centre[-1], self.design.scale[-1] = 0, 1
        self.rows = self.design.rows(data)
        self._all_axes = [name for name in data.axes.names if name in self.rows.columns]
        self._look_along(self._all_axes)
        self.best = Fitted(settings.earlier.posterior.process, 0, True) if settings.earlier else None

    @cached_property
    def fitter(self) -> Fitter:
        """Of the rows that are no outliers. Working values say little, so near ones are merged."""
        rows = self.rows[self.rows.excess == 0] if self.rows.excess.any() else self.rows
        if self.family and self.best and len(rows) > EXACT:
            rows = merged(self.best.process, rows, self.neighbours).rows
        neighbours = self.neighbours if rows is self.rows else Neighbours(self.neighbours.chart, rows.columns)
        return Fitter(rows, neighbours, self.progress, weak=bool(self.family))

    @_own_gradients
    def gaussian(self) -> Fit:
        """Choose the kernel, and then let it vary. With Huber's loss, outliers are found anew after each."""
        if self.settings.earlier or not self.rows.y.any():
            self.best = self.best or Fitted(self._single(), 0, True)
            for _ in range(3 * self.robust):
                self._screen()
            return self._finished(self._posterior())
        if self.settings.robust is None:
            self.robust = self.holds_outliers()
        else:
            self._choose()
        for _ in range(2 * self.robust):
            self._screen()
            self._look_along(self._all_axes)  # outliers can hide a change
            self._choose()
        self._enrich()
        for _ in range(2 * self.robust):
            self._screen()
        return self._finished(self._posterior())

    @_own_gradients
    def holds_outliers(self) -> bool:
        """Choose a kernel, and see whether discounting the values farthest from it helps to predict the others."""
        self._choose()
        assert self.best
        fit, scales, _ = self.fitter.probe.regression(self.best.process)
        return Screen(self.neighbours, _TRIED).pays(self.best.process, self.rows, fit.slopes, scales)

    @_own_gradients
    def linked(self) -> tuple[Fit, Linked]:
        """The posterior on the link's scale, and the family with its parameters."""
        assert self.family
        last = newton(self.family, self.data, len(self.data), self._step, fixed=bool(self.settings.earlier))
        self._take(last.sample)
        return self._finished(self._posterior()), last.family

    def _step(self, working: Working) -> Field:
        self.progress(f"step {working.step + 1}")
        self._take(working.sample)
        if self.best is None:  # from a rough field, or its finest detail would pass for dispersion
            self.best = Fitted(self._several(self.axes, 0.5) if self.own else self._single(), 0, False)
        elif working.step == _CHOOSING and not self.settings.earlier:
            self._choose()
            self._enrich()
        elif not self.settings.earlier:
            self._refit(rough=working.step < _CHOOSING)
        known = self._posterior()(self.rows.columns, self.rows.linear)[:2]
        return lambda batch: known  # kriging holds every row, so is asked about no others

    def _take(self, working: Batch) -> None:
        self.rows = replace(self.rows, y=working.y, weights=working.weights)
        vars(self).pop("fitter", None)

    def _look_along(self, axes: list[str], cycles: Sequence[float] | None = None) -> None:
        """Set up the search for neighbours, for a kernel on these axes and with these cycles."""
        columns, settings = self.rows.columns, self.settings
        kernel = settings.earlier.posterior.process.kernel if settings.earlier else settings.kernel
        self.axes = axes
        chart = Chart.of(columns, axes)
        if cycles is None and "time" in axes:
            cycles = (
                _cycles(kernel)
                if kernel or not self.own
                else periods(columns, self.rows.y[:, 0], chart.step("time"), self.data.axes.calendar)
            )
        self.cycles = cycles or []
        self.neighbours = Neighbours(chart.with_cycles(self.cycles), columns)
        vars(self).pop("fitter", None)

    def _process(self, kernel: Kernel) -> Process:
        process = Process(kernel, self.settings.nugget, bool(self.family)).to(self.rows.y.device)
        if not self.family:
            process.log_noise.centre += self.rows.weights.median().log() / 2
        return process

    def _several(self, axes: list[str], smooth: float = 1.5) -> Process:
        chart, smoothness = self.neighbours.chart, self.settings.smoothness
        return self._process(default.several(self.rows, chart, axes, self.cycles, smoothness, smooth))

    def _single(self) -> Process:
        """The user's kernel, or else one Matérn."""
        settings = self.settings
        if self.own:
            return self._process(default.single(self.rows, self.axes, settings.smoothness))
        scales = [settings.scale, *[None] * len(self.axes)]
        kernel = copy.deepcopy(settings.kernel) or Matern(["space", *self.axes], settings.smoothness, scales)
        kernel.to(self.rows.y.device, torch.float64).prepare(
            self.rows[:2000].columns, float(self.design.scale[-1])
        )
        return self._process(kernel)

    def _choose(self) -> None:
        """The best kernel by Akaike's criterion. An axis must earn its place."""
        if not self.own:
            self.best = self.fitter.tried(self._single(), False)
            return
        fits = [self.fitter.tried(self._several(self.axes), True)]
        for name in self.axes:
            others = [other for other in self.axes if other != name]
            if criterion(self.fitter.tried(self._several(others), True)) < criterion(fits[0]) + EVIDENCE:
                self._look_along(others)
                self._choose()
                return
        single = self.fitter.tried(self._single(), True)
        smoothness: Any = single.process.kernel.smoothness
        if smoothness > 1.5 and not self.settings.smoothness and criterion(single) < criterion(fits[0]):
            fits += [single, self.fitter.tried(self._several(self.axes, smoothness), True)]
        elif single.process.belief == math.inf:  # one broad term could not vary
            fits.append(single)
        self.best = min(fits, key=criterion)

    def _enrich(self) -> None:
        assert self.best
        self.best = self.fitter.enriched(self.best.process, self.own)
        if (cycles := _cycles(self.best.process.kernel)) != self.cycles:
            self._look_along(self.axes, cycles)

    def _refit(self, rough: bool) -> None:
        assert self.best
        self.best = (
            self.fitter.fitted(self.best.process, self.fitter.probe, 1)
            if rough
            else self.fitter.refitted(self.best.process, 1)
        )

    def _screen(self) -> None:
        assert self.best
        self.progress("screening outliers")
        fit, scales, _ = self.fitter.sample.regression(self.best.process)
        self.rows = Screen(self.neighbours).screened(self.best.process, self.rows, fit.slopes, scales)
        del self.fitter

    def _posterior(self) -> Posterior:
        assert self.best
        self.progress("conditioning on every row")
        q = self.rows.linear.shape[1]
        sizes = Sizes.of(self.settings.neighbours, len(self.rows), bool(self.axes))
        scales = self.settings.earlier.posterior.scales if self.settings.earlier else None
        return conditioned(
            self.best.process,
            self.rows,
            self.neighbours,
            sizes,
            range(q - len(self.design.trends), q),
            scales,
        )

    def _finished(self, posterior: Posterior) -> Fit:
        assert self.best
        posterior.process.requires_grad_(False).variation = None
        if self.settings.earlier:
            return replace(self.settings.earlier, posterior=posterior)
        return Fit(self.design, posterior, self.best.converged, self.best.uncertainty)


def _cycles(kernel: Kernel | None) -> list[float]:
    parts = kernel.modules() if kernel else ()
    return [part.period for part in parts if isinstance(part, Periodic) and part.on == ["time"]]
