"""Trial networks: which to train, and which to keep by their loss on validation data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor, nn

from sphere_dk.inference.robust import GROSS, THRESHOLD
from sphere_dk.models.deepkriging.descent import descend
from sphere_dk.models.deepkriging.ensemble import Ensemble
from sphere_dk.models.deepkriging.network import Plan, evaluate
from sphere_dk.models.deepkriging.settings import LENIENCE, Rows, Settings, listed
from sphere_dk.nn import MRTS, SplineBasis

# No residual within this many spreads of the values is an outlier, however clean the data.
_LEAST_GROSS = 1.5
# Basis sizes of the deep networks, which make their own detail: all functions up to degrees 3, 6, 1 and 11.
_COARSE = (16, 49, 4, 144)
# The shallow network's widths, its first penalty, and the factor and the most steps by which that moves.
_SHALLOW = (16,)
_PENALTY = 1.0
_FACTOR = 3.0
_MOVES = 3
# One kind of network is not tried further once its loss exceeds the other's by this factor.
_HOPELESS = 1.1
# The best few trials are averaged with equal weights: fitted weights follow the chance of the split.
# None has more than this multiple of the least loss.
_MEMBERS = 4
_WORST = 1.5
# Runs of up to this many rows in all are tried in full; longer ones for a share of that.
_FULL_ROWS = 500_000
_TRIAL_ROWS = 300_000


@dataclass
class Choice:
    """The outcome of :func:`choose`.

    Attributes:
        ensemble: The winning trials, or a new network where there was nothing to choose.
        judge: The plan whose loss compared them.
        steps: For each member, the step at which it did best; None if its training is still to do.
        trials: The settings and the validation loss of each trial.
    """

    ensemble: Ensemble
    judge: Plan
    steps: list[int] | None
    trials: list[dict[str, object]]


def choose(
    table: Rows, rows: Tensor, held: Tensor, plan: Plan, settings: Settings, progress: Callable[[str], None]
) -> Choice:
    """Train trial networks on ``rows``, and keep those with the least loss on ``held``."""
    basis = table.features.basis
    p = table.features.leading + table.data.covariates.shape[1]
    sizes = sorted({min(int(size), basis.num_basis) for size in listed(settings.num_basis)}, reverse=True)
    if plan.parts:  # they have one shape
        sizes = []
    elif not sizes and isinstance(basis, MRTS) and settings.published:
        sizes = sorted({min(size, basis.num_basis) for size in settings.published_sizes}, reverse=True)
    elif not sizes and not isinstance(basis, SplineBasis):
        sizes = list(dict.fromkeys(min(size, basis.num_basis) for size in (*_COARSE, basis.num_basis)))
    inputs = [p + size for size in sizes or [basis.num_basis]]
    decays = [float(decay) for decay in listed(settings.weight_decay)] or [0.0] * settings.published
    decays = decays or [plan.weight_decay] * bool(plan.parts)
    grid = [replace(plan, inputs=count, weight_decay=decay) for count in inputs for decay in decays]
    if len(grid) == 1:
        return Choice(Ensemble(grid).to(rows.device), plan, None, [])

    full = settings.published or plan.steps * plan.batch_size <= _FULL_ROWS
    steps = plan.steps if full else min(max(_TRIAL_ROWS // plan.batch_size, 100), plan.steps)
    trials = _Trials(table, rows, held, plan, steps, progress)
    if not grid:
        _search(trials, inputs, settings, full)
    ranked = sorted(grid or trials.peers(), key=trials.loss)[: _MEMBERS if full and not grid else 1]
    plans = [member for member in ranked if not trials.loss(member) > _WORST * trials.loss(ranked[0])]
    winners = [trials.tried[member] for member in plans]
    return Choice(
        Ensemble(plans, [winner.network for winner in winners]),
        plan,
        [winner.step for winner in winners] if full else None,
        [described(tried, table) | {"loss": trials.loss(tried)} for tried in trials.tried],
    )


def described(plan: Plan, table: Rows) -> dict[str, object]:
    """The settings that are searched for."""
    leading = table.features.leading
    shape = {"num_basis": plan.inputs - leading - table.data.covariates.shape[1], "hidden": list(plan.hidden)}
    shape |= {"axis_features": leading - plan.skip} if leading else {}
    regularisation = {"weight_decay": plan.weight_decay, "penalty": plan.penalty}
    return shape | regularisation | {"rejects_outliers": plan.gross > 0}


@dataclass
class _Trial:
    network: nn.Module
    step: int
    mean: Tensor


class _Trials:
    """Trains each plan once, and judges them all by one loss."""

    def __init__(
        self,
        table: Rows,
        rows: Tensor,
        held: Tensor,
        judge: Plan,
        steps: int,
        progress: Callable[[str], None],
    ) -> None:
        self.table = table
        self.rows = rows
        self.held = held
        self.judge = judge
        self.tried: dict[Plan, _Trial] = {}
        self._steps = steps
        self._progress = progress
        self._weights = table.weights[held]

    def mean(self, plan: Plan) -> Tensor:
        """``(h,)``: the plan's predictions at the held-out rows."""
        if plan not in self.tried:
            self._progress(f"training trial network {len(self.tried) + 1}")
            network = plan.network().to(self.rows.device)
            step = descend(network, replace(plan, steps=self._steps), self.table, self.rows, self.held)[1]
            mean = evaluate(network, plan, self.table, self.held)[0].double()
            self.tried[plan] = _Trial(network, step, mean)
        return self.tried[plan].mean

    def errors(self, plan: Plan) -> Tensor:
        """Those less the held-out values."""
        return self.mean(plan) - self.table.y[self.held]

    def loss(self, plan: Plan) -> float:
        losses = self.judge.losses(self.mean(plan), self.table.y[self.held].double(), self._weights)
        return float(losses.mean().nan_to_num(math.inf))

    def forgive(self, outliers: Tensor) -> None:
        """Stop counting some held-out rows, whose losses would hide the differences between the trials."""
        self._weights = self._weights * ~outliers

    def peers(self) -> list[Plan]:
        """The plans that treat outliers as the last one tried does."""
        return [plan for plan in self.tried if plan.gross == next(reversed(self.tried)).gross]


def _search(trials: _Trials, inputs: Sequence[int], settings: Settings, full: bool) -> None:
    """Deep networks on few features find fronts and peaks; a shallow one on all suits a rough, even field."""
    deep = replace(trials.judge, inputs=inputs[0])
    if axes := trials.table.features.axes:  # time is read only as finely as helps
        deep = min((replace(deep, skip=skip) for skip in axes.skips), key=trials.loss)
    if deep.loss == "huber":
        strict = deep.threshold / LENIENCE
        gross = max(GROSS * strict / THRESHOLD, _LEAST_GROSS)
        if (trials.errors(deep).abs() > 2 * gross).any():
            deep = min(deep, replace(deep, gross=gross, threshold=strict), key=trials.loss)
        if deep.gross:
            trials.forgive(trials.errors(deep).abs() > 2 * gross)
    shallow = replace(
        deep,
        inputs=max(inputs),
        hidden=_SHALLOW if settings.hidden is None else deep.hidden,
        weight_decay=0.0,
        penalty=_PENALTY * deep.threshold / len(trials.rows),
    )
    if trials.loss(shallow) < _HOPELESS * trials.loss(deep):
        shallow = _walk(trials, shallow)
    for count in inputs[1:]:
        # On little data, a deep network with a function for every few values learns each outlier.
        wanted = count <= max(_COARSE) or settings.num_basis is not None or not full
        if wanted and (not full or trials.loss(deep) < _HOPELESS * trials.loss(shallow)):
            trials.loss(replace(deep, inputs=count))


def _walk(trials: _Trials, start: Plan) -> Plan:
    """Move the penalty for as long as that helps."""
    best = start
    for sign in (-1, 1):
        for moves in range(1, _MOVES + 1):
            moved = replace(start, penalty=start.penalty * _FACTOR ** (sign * moves))
            if trials.loss(moved) >= trials.loss(best):
                break
            best = moved
        if best is not start:
            break
    return best
