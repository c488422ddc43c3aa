"""The likeliest parameters under their priors, and the choices that the likelihood settles."""

import copy
import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from sphere_dk.gp.likelihood import BELIEFS, EVIDENCE, EXACT, Likelihood
from sphere_dk.gp.neighbours import Neighbours
from sphere_dk.gp.process import Process
from sphere_dk.gp.rows import Rows
from sphere_dk.gp.variation import Variation
from sphere_dk.kernels.base import Sum, Unknown
from sphere_dk.kernels.library import Matern
from sphere_dk.kernels.terms import SMOOTHNESS

# The rows on which a kernel is chosen, those of its final fit, and the least size of their blocks.
_PROBE = 2500
_SAMPLE = 40_000
_BLOCK = 32
# Steps from one information matrix to the next, and how often that is renewed.
_STEPS = 20
_ROUNDS = 3
# The prior deviations tried for a bump's height in a field of log deviations; those of a metric are smaller.
_SPREADS = (0.05, 0.1, 0.2, 0.4)
_METRIC = 0.25
# Gains in the log-likelihood that are not worth a step: in a choice, in a fit, and for each row if it has fields.
_GAINS = (0.5, 0.01, 6e-4)


class Uncertainty(NamedTuple):
    """What is not known of a covariance's own parameters.

    Attributes:
        information: Fisher's in the free parameters, each over its prior's deviation; the priors add the identity.
        field: The factor by which it widens the variance of the field's error, and ``noise`` that of the noise.
    """

    information: Tensor | None = None
    field: float = 1.0
    noise: float = 1.0


class Fitted(NamedTuple):
    """A process at its best parameters.

    Attributes:
        loss: Minus the logarithm of the likelihood times the prior.
        converged: Whether a further step promised no gain worth having.
    """

    process: Process
    loss: float
    converged: bool
    uncertainty: Uncertainty = Uncertainty()


class Curvature:
    """Fisher's information in the parameters.

    A field's bumps are spread over the data as its rows are, so their information is that of a constant in the field,
    times the spectrum of the bumps.
    """

    def __init__(self, process: Process, probe: Likelihood, sample: Likelihood) -> None:
        self.process = process
        entries = free(process, fields=False)
        ends = list(accumulate((entry.numel() for entry in entries), initial=0))
        self.places = {id(entry): range(*span) for entry, span in zip(entries, pairwise(ends), strict=True)}
        self.size = ends[-1]
        offsets = [process.variation.offset] if process.variation else []
        self.shift, self.widen = probe.information(process, entries + offsets, sample)
        self.total = self.shift + self.widen

    def of_free(self, part: Tensor, entries: Sequence[Tensor] | None = None) -> Tensor:
        """From a part of the information: that of some parameters, by default those that are free now."""
        kept = [at for entry in entries or free(self.process, fields=False) for at in self.places[id(entry)]]
        return part[kept][:, kept]

    def of_fields(self, part: Tensor) -> Tensor:
        """``(bumps, fields, fields)``: likewise for the fields."""
        if (variation := self.process.variation) is None:
            return part.new_zeros(0, 1, 1)
        spread = variation.spread * variation.spectrum.sqrt()[:, None]
        return part[self.size :, self.size :] * spread[:, None] * spread[..., None]

    def covariances(self) -> list[Tensor]:
        """Of the free parameters and of the fields' coefficients, given the data."""
        parts = self.of_free(self.total), self.of_fields(self.total)
        return [torch.linalg.inv(part + part.new_ones(part.shape[-1]).diag()) for part in parts]

    def degrees(self) -> list[float]:
        """The effective numbers of parameters in the rows' means, and in their deviations."""
        plain, fields = self.covariances()
        return [
            float((plain * self.of_free(part)).sum() + (fields * self.of_fields(part)).sum())
            for part in (self.shift, self.widen)
        ]


class Fitter:
    """Fits processes to rows in random order: on all of them if they are few, and else on a sample of blocks."""

    def __init__(
        self, rows: Rows, neighbours: Neighbours, progress: Callable[[str], None], weak: bool = False
    ) -> None:
        # Fewer rows afford larger blocks, and weak ones need them.
        size = max(min(int(_BLOCK * (_SAMPLE / 2 / len(rows)) ** 0.4), len(rows) // 12), _BLOCK)
        times = 3 if weak else 1
        self.probe = Likelihood(rows, neighbours, _BLOCK * times, _PROBE)
        self.sample = Likelihood(rows, neighbours, size * times, _SAMPLE // times)
        self.exact = Likelihood(rows, neighbours, len(rows), EXACT) if len(rows) <= EXACT else self.sample
        self.progress = progress
        self.belief: float | None = None

    def tried(self, process: Process, own: bool) -> Fitted:
        """Roughly fitted, with its likeliest smoothness, and scored on the full sample.

        A kernel of our ``own`` may be a Student process, with the belief that suits the first one tried.
        """
        if own and process.scale_free:
            if self.belief is None:
                process.belief = BELIEFS[-1]
                self.belief = self.sample.likeliest_belief(self.fitted(process, self.probe, rounds=1).process)
            process.belief = self.belief
        return self._scored(self._smoothest(self.fitted(process, self.probe)).process)

    def enriched(self, process: Process, own: bool) -> Fitted:
        """With whichever optional parameters the data calls for.

        A kernel of our ``own`` first loses any idle terms, and gains fields of variance and of anisotropy.
        """
        if own:
            process = self._pruned(process)
            parts = process.kernel.parts if isinstance(process.kernel, Sum) else [process.kernel]
            kernels = [next(each for each in part.modules() if isinstance(each, Matern)) for part in parts]
            process.variation = Variation(
                self.sample.rows.columns["space"], [part.places for part in self.sample.parts], kernels
            )
        optional = [each for each in process.modules() if isinstance(each, Unknown) and each.optional]
        for unknown in optional:
            unknown.spread.fill_(unknown.optional)
        if not (own or optional):
            return self.refitted(process)
        curvature = Curvature(process, self.probe, self.sample)
        self._support(process, optional, curvature)
        return self.refitted(process, curvature=curvature)

    def refitted(self, process: Process, rounds: int = _ROUNDS, curvature: Curvature | None = None) -> Fitted:
        """On the full sample; as one block, if the rows are few and the covariance is the same everywhere."""
        likelihood = self.sample if process.variation or process.belief < math.inf else self.exact
        return self.fitted(process, likelihood, rounds, curvature)

    def fitted(
        self,
        process: Process,
        likelihood: Likelihood,
        rounds: int = _ROUNDS,
        curvature: Curvature | None = None,
    ) -> Fitted:
        """By quasi-Newton steps that start from the information, in place."""
        rough = likelihood is self.probe
        parameters = free(process)
        if not parameters:
            return Fitted(process, likelihood(process)[0], True)

        def move(at: Tensor) -> None:
            for parameter, part in zip(
                parameters, at.split([each.numel() for each in parameters]), strict=True
            ):
                parameter.data.copy_(part.view_as(parameter))

        def evaluate(at: Tensor) -> tuple[float, Tensor | None]:
            self.progress("fitting the covariance")
            move(at)
            loss, gradient = likelihood(process, parameters)
            return loss + float(at @ at) / 2, None if gradient is None else gradient + at

        at = parameters_to_vector(parameters).detach()
        point = at, *evaluate(at)
        if point[2] is None:
            raise ValueError(
                "The covariance cannot be factorised at its start; give a larger nugget, or none."
            )
        tolerance = _GAINS[0] if rough else _GAINS[1] + likelihood.count * _GAINS[2] * bool(process.variation)
        for number in range(rounds):
            curvature = curvature if curvature and not number else Curvature(process, self.probe, likelihood)
            point, converged = _descended(evaluate, point, curvature, _STEPS // (1 + rough), tolerance)
            move(point[0])
            if converged:
                break
        assert curvature
        process.fields = process.variation() if process.variation else None
        return Fitted(process, point[1], converged, Uncertainty() if rough else self._uncertainty(curvature))

    def _uncertainty(self, curvature: Curvature) -> Uncertainty:
        """The parameters' share of a prediction's variance (Kackar and Harville 1984), averaged over the rows."""
        in_means, in_deviations = curvature.degrees()
        count = self.sample.count * self.sample.rows.y.shape[1]
        # Student's 95% quantile, squared, is the normal one's times 1 + 2.4 / ν.
        noise = math.exp(2.4 * in_deviations / count)
        field = 1 + 2 * in_means / max(count * self.probe.signal(curvature.process), 1)
        return Uncertainty(curvature.of_free(curvature.total), noise * field, noise)

    def _smoothest(self, best: Fitted) -> Fitted:
        """Each ν that is not given is moved up, or else down, for as long as that is likelier."""
        for name, kernel in list(best.process.named_modules()):
            if isinstance(kernel, Matern) and "smoothness" not in kernel.arguments:
                rougher = self._stepped(best, name, -1)
                best = self._stepped(best, name, 1) if rougher is best else rougher
        return best

    def _stepped(self, best: Fitted, name: str, step: int) -> Fitted:
        """With a named Matérn's ν moved along its choices in one direction, while the fit improves."""
        trial = copy.deepcopy(best.process)
        kernel: Any = trial.get_submodule(name)
        if not 0 <= (at := SMOOTHNESS.index(kernel.smoothness) + step) < len(SMOOTHNESS):
            return best
        kernel.smoothness = SMOOTHNESS[at]
        # A smoother field has the same variogram at a shorter range.
        for unknown in kernel.log_scale:
            unknown.standard.data -= 0.25 * step
        found = self.fitted(trial, self.probe)
        # A rougher field has the safer errors, so it wins a near tie.
        return self._stepped(found, name, step) if found.loss + step < best.loss else best

    def _scored(self, process: Process) -> Fitted:
        """As it is, on the full sample."""
        prior = sum(float(each.square().sum()) for each in free(process)) / 2
        return Fitted(process, self.sample(process)[0] + prior, False)

    def _pruned(self, process: Process) -> Process:
        """Without each term whose removal, all else being as it is, improves Akaike's criterion."""
        if not isinstance(process.kernel, Sum):
            return process
        best = self._scored(process)
        for at in reversed(range(len(process.kernel.parts))):
            trial = copy.deepcopy(best.process)
            parts: Any = trial.kernel.parts
            del parts[at]
            best = min(best, self._scored(trial), key=criterion) if len(parts) else best
        return best.process

    def _support(self, process: Process, optional: list[Unknown], curvature: Curvature) -> None:
        """Set the priors' spreads of parameters that are still 0, by the evidence that their score gives for each."""
        variation = process.variation
        parameters = [unknown.standard for unknown in optional] + ([variation.standard] if variation else [])
        score = self.sample(process, parameters)[1]
        assert score is not None
        scores = score.split([each.numel() for each in parameters])
        for unknown, own in zip(optional, scores, strict=False):
            spectrum, axes = torch.linalg.eigh(curvature.of_free(curvature.total, [unknown.standard]))
            unknown.spread *= _best_spread(own @ axes, spectrum, [1.0])
        if variation:
            own, information = scores[-1].view_as(variation.standard), curvature.of_fields(curvature.total)
            for field in range(own.shape[1] - 5):
                variation.spread[:, field] *= _best_spread(
                    own[:, field], information[:, field, field], _SPREADS
                )
            spectrum, axes = torch.linalg.eigh(information[:, -5:, -5:])
            variation.spread[:, -5:] *= _best_spread(
                (own[:, None, -5:] @ axes)[:, 0], spectrum, [_METRIC * each for each in _SPREADS]
            )
            process.variation = variation if variation.spread.any() else None


def free(process: Process, fields: bool = True) -> list[Tensor]:
    """The parameters that a fit moves, with any fields' last."""
    idle = {id(each.standard) for each in process.modules() if isinstance(each, Unknown) and not each.spread}
    idle |= {id(process.variation.standard)} if process.variation and not fields else set()
    return [each for each in process.parameters() if each.requires_grad and id(each) not in idle]


def criterion(fit: Fitted) -> float:
    """Half of Akaike's."""
    return fit.loss + sum(each.numel() for each in free(fit.process))


def _best_spread(score: Tensor, information: Tensor, spreads: Sequence[float]) -> float:
    """Of a normal prior on independent parameters, by Laplace's approximation at 0; or 0, if none has the evidence."""

    def evidence(spread: float) -> float:
        ratio = 1 + spread**2 * information.clamp(min=0)
        return float(((spread * score) ** 2 / ratio - ratio.log()).sum()) / 2 if spread else EVIDENCE

    return max([0.0, *spreads], key=evidence)


def _descended(
    evaluate: Callable[[Tensor], tuple[float, Tensor | None]],
    point: tuple,
    curvature: Curvature,
    steps: int,
    tolerance: float,
) -> tuple[tuple, bool]:
    """L-BFGS from a point with its loss and gradient, to another; and whether that is the least."""
    at, loss, gradient = point
    plain, fields = curvature.covariances()
    spectrum, axes = torch.linalg.eigh(plain)
    history: list[tuple[Tensor, Tensor]] = []
    length = 1.0

    def solve(vector: Tensor, damping: float) -> Tensor:
        first = axes @ (vector[: len(plain)] @ axes / (1 / spectrum + damping))
        return torch.cat([first, (fields @ vector[len(plain) :].view(*fields.shape[:2], 1)).flatten()])

    def direction(damping: float) -> Tensor:
        step, shares = -gradient, []
        for moved, changed in reversed(history):
            shares.append(moved @ step / (moved @ changed))
            step = step - shares[-1] * changed
        step = solve(step, damping)
        if history:  # real errors are not normal, so the information is right only up to a factor
            moved, changed = history[-1]
            step = step * (moved @ changed / (changed @ solve(changed, damping))).clamp(1 / 3, 3)
        for moved, changed in history:
            step = step + (shares.pop() - changed @ step / (moved @ changed)) * moved
        return step

    for _ in range(steps):
        # No step moves the parameters by more than their priors' deviation. Those least known are held back first.
        for damping in (0, *(4.0**power for power in range(6))):
            if (step := direction(damping))[: len(plain)].norm() < 1:
                break
        if -(gradient @ step) / 2 < tolerance:
            return (at, loss, gradient), True
        share = length / max(float(step[: len(plain)].norm()), float(step.square().mean().sqrt()), 1)
        step = share * step
        new_loss, new_gradient = evaluate(at + step)
        if new_gradient is not None:
            # Powell's damping: where the loss is hardly convex, the change in the gradient is partly the expected one.
            changed, expected = new_gradient - gradient, -share * gradient
            ratio = float(step @ changed / (step @ expected))
            history.append(
                (step, torch.lerp(expected, changed, 0.8 / (1 - ratio)) if ratio < 0.2 else changed)
            )
        if new_loss < loss:
            at, loss, gradient, length = at + step, new_loss, new_gradient, min(2 * length, 1)
        else:
            length /= 2 if math.isfinite(new_loss) else 4
    return (at, loss, gradient), False
