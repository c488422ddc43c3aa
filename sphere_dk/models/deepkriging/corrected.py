"""DeepKriging on large data: kriging, and a network that learns what it misses beside the data."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from sphere_dk._threads import each
from sphere_dk.gp.rows import Rows
from sphere_dk.inference.batch import Batch
from sphere_dk.models.deepkriging.descent import descend
from sphere_dk.models.deepkriging.effects import Effect, learned_effects
from sphere_dk.models.deepkriging.held_out import capped
from sphere_dk.models.deepkriging.neighbours import Reweighting, described, fading
from sphere_dk.models.deepkriging.network import Plan, seeded
from sphere_dk.models.kriging.fit import Fit
from sphere_dk.models.kriging.fitting import Fitting, Settings

# A thousand global functions resolve less than kriging does beyond so many sites. Correcting it needs the fewest.
LARGE = 4000
FEWEST = 200
# The most values that are learned from, and sites that are held out; the latter's share.
_VALUES = 200_000
_HELD = 3000
_HELD_SHARE = 0.1
_PLAN = Plan(
    0, (), weight_decay=0.05, learning_rate=0.005, steps=2000, batch_size=256, loss="huber", threshold=1.0
)
_EPOCHS = 10
# Rough places hold most of the error. They are drawn more often, by this power of their weight.
_EMPHASIS = 0.6
_JUDGED = 4096
# The network fades out from the lopsidedness of this share of the sites, and is gone at this multiple of it.
_USUAL = 0.95
_BEYOND = 1.6
_ROWS = 512


@dataclass
class Corrected:
    """Kriging's prediction, moved towards the network's.

    Attributes:
        effects: Further covariates for the ``posterior``.
        lopsided: The most that the neighbours usually were in training.
        share: How far it is moved beside the data, and ``ratio`` what that leaves of the error's variance.
    """

    posterior: Fit
    network: Reweighting
    effects: list[Effect]
    lopsided: float
    share: float = 0.0
    ratio: float = 1.0

    @classmethod
    def fitted(cls, data: Batch, progress: Callable[[str], None], earlier: "Corrected | None" = None) -> Self:
        """Train a network, or continue an ``earlier`` one, on sites left out in turn; and weigh it on others."""
        progress("learning the covariates' effects")
        effects = learned_effects(data)
        data = replace(data, covariates=_with_effects(effects, data.x, data.covariates))
        kriging = Fitting(data, Settings(), None, (), progress).gaussian()
        posterior = kriging.posterior
        count = min(int(_HELD_SHARE * len(posterior.rows)), _HELD)  # the rows stand in random order
        network = copy.deepcopy(earlier.network).float().requires_grad_(True) if earlier else Reweighting()
        progress("training the network")
        _train(network.to(data.x.device), kriging, posterior.rows[count : count + _VALUES // data.y.shape[1]])
        usual = described(kriging, posterior.rows.columns["space"][:_JUDGED], True).lopsided.quantile(_USUAL)
        fit = cls(kriging, network.double().requires_grad_(False), effects, max(float(usual), 1e-6))
        progress("weighing the network against kriging")
        held, others = posterior.rows[:count], replace(posterior, rows=posterior.rows[count:])
        mean, signal, noise = others(held.columns, held.linear)
        kriged = mean - held.linear @ posterior.slopes[: held.linear.shape[1]]
        moves = replace(fit, posterior=replace(kriging, posterior=others))._moves(
            held.columns["space"], kriged
        )[0]
        errors, weights = held.y - mean, _weights(kriging, held)[:, None]
        variances = (signal + noise / weights).clamp(min=1e-300)
        weights = weights / variances.sqrt()  # or a few rough places would decide
        size = (weights * moves**2).sum().clamp(min=1e-300)
        slope = (weights * moves * errors).sum() / size
        doubt = (weights * moves * (errors - slope * moves)).square().sum() / size**2
        fit.share = float((slope - doubt / slope.clamp(min=1e-300)).clamp(0, 1))
        before, after = (
            capped((part**2 / variances).flatten()).mean() for part in (errors, errors - fit.share * moves)
        )
        fit.ratio = float((after / before).nan_to_num(1).clamp(max=1))
        return fit

    def __call__(self, x: Tensor, covariates: Tensor, errors: bool) -> tuple[Tensor, ...]:
        """As the posterior's: the mean ``(n, m)`` and, with ``errors``, its variance and the noise's."""
        posterior = self.posterior.to(x.device)
        covariates = self.covariates(x, covariates)
        mean, *variances = posterior(x, covariates, errors)
        if not self.share or not len(x):
            return mean, *variances
        linear, scale = posterior.regression(x, covariates)
        moves, beside = self._moves(x, (mean - linear) / scale)
        return mean + self.share * scale * moves, *(
            part * (1 + beside * (self.ratio - 1)) for part in variances
        )

    def covariates(self, x: Tensor, given: Tensor) -> Tensor:
        """Those that the posterior takes."""
        return _with_effects(self.effects, x, given)

    def state(self) -> dict[str, Any]:
        """Plain containers for :meth:`from_state`."""
        effects = [dict(effect.state_dict()) for effect in self.effects]
        networks = {"weights": dict(self.network.state_dict()), "effects": effects}
        return {
            "posterior": self.posterior.state(),
            "lopsided": self.lopsided,
            "share": self.share,
            "ratio": self.ratio,
        } | networks

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of :meth:`state`."""
        with seeded(0, torch.device("cpu")):
            network, effects = Reweighting(), [Effect(part["limits"].shape[1]) for part in state["effects"]]
        for module, weights in zip([network, *effects], [state["weights"], *state["effects"]], strict=True):
            module.double().eval().requires_grad_(False).load_state_dict(weights)
        return cls(
            Fit.restored(state["posterior"]),
            network,
            effects,
            state["lopsided"],
            state["share"],
            state["ratio"],
        )

    def _moves(self, x: Tensor, kriged: Tensor) -> tuple[Tensor, Tensor]:
        """``(n, m)``: from the kriged residuals to the network's, fading in gaps; and ``(n, 1)``, that fading."""
        network = self.network.to(x.device)

        def krige(part: Tensor) -> tuple[Tensor, Tensor]:
            seen = described(self.posterior, part)
            output = network(seen.features.flatten(0, 1)).view_as(seen.kriged)
            beside = seen.beside * fading(seen.lopsided, self.lopsided, _BEYOND * self.lopsided)
            return seen.kriged + seen.spread * output, beside[:, None]

        own, beside = map(torch.cat, zip(*each(krige, x.split(_ROWS), x), strict=True))
        return beside * (own - kriged), beside


def _train(network: Reweighting, kriging: Fit, rows: Rows) -> None:
    with torch.no_grad():
        seen = described(kriging, rows.columns["space"], True, torch.float32)
    errors = rows.y - rows.linear @ kriging.posterior.slopes[: rows.linear.shape[1]] - seen.kriged
    weights = (_weights(kriging, rows) * seen.beside)[:, None]
    weights = (weights * seen.spread**2 / (weights * errors**2).mean().clamp(min=1e-300)).flatten()
    features, y = seen.features.flatten(0, 1), (errors / seen.spread).flatten().float()
    chances = weights.clamp(1e-6, 1e6) ** _EMPHASIS
    weights = (weights.clamp(max=1e6) * chances.mean() / chances).float()
    steps = min(_PLAN.steps, _EPOCHS * len(y) // _PLAN.batch_size + 1)
    plan = replace(_PLAN, inputs=features.shape[1], steps=steps)
    drawn = torch.multinomial(chances.cpu(), steps * plan.batch_size, True).to(y.device)
    descend(network, plan, lambda chosen: (features[chosen], y[chosen], weights[chosen]), drawn)


def _weights(kriging: Fit, rows: Rows) -> Tensor:
    """Of the process' rows, some of which may be the means of several."""
    return 1 / (1 / rows.weights + rows.excess / kriging.posterior.process(rows.columns).noise)


def _with_effects(effects: list[Effect], x: Tensor, covariates: Tensor) -> Tensor:
    columns = torch.cat([x, covariates], 1)
    return torch.cat([covariates, *(effect.to(x.device)(columns) for effect in effects)], 1)
