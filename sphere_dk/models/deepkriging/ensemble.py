"""Several networks on the same features, averaged."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sphere_dk.models.checkpoint import plain
from sphere_dk.models.deepkriging.network import Plan, seeded
from sphere_dk.models.deepkriging.parts import Parts


class Ensemble(nn.Module):
    """``(n, inputs) -> (n,)``: the mean of networks, each of which reads its own leading features.

    Args:
        plans: Of the members, the best first.
        members: Networks of those plans; by default new ones.
    """

    def __init__(self, plans: Sequence[Plan], members: Sequence[nn.Module] | None = None) -> None:
        super().__init__()
        self.plans = list(plans)
        self.members = nn.ModuleList(members or [plan.network() for plan in plans])
        self.inputs = max(plan.inputs for plan in plans)

    def forward(self, features: Tensor) -> Tensor:
        return torch.stack(self._means(features)).mean(0)

    def losses(self, features: Tensor, y: Tensor, weights: Tensor, done: float) -> Tensor:
        """``(n,)``: the sum of the members' own losses. Training their mean would undo its averaging."""
        pairs = zip(self.plans, self._means(features), strict=True)
        return torch.stack([plan.losses(mean, y, weights, done) for plan, mean in pairs]).sum(0)

    def groups(self) -> list[dict[str, Any]]:
        """Every member's parameter groups."""
        pairs = zip(self.plans, self.members, strict=True)
        return [group for plan, member in pairs for group in plan.groups(member)]

    def state(self) -> dict[str, Any]:
        """Plain containers for :meth:`from_state`."""
        plans = plain(
            [{k: v for k, v in vars(plan).items() if k not in ("likelihood", "parts")} for plan in self.plans]
        )
        return {"plans": plans, "weights": dict(self.state_dict())}

    @classmethod
    def from_state(cls, state: dict[str, Any], parts: Parts) -> "Ensemble":
        """The inverse of :meth:`state`, in float64."""
        with seeded(0, torch.device("cpu")):
            ensemble = cls([Plan(**plan, parts=parts) for plan in state["plans"]]).double()
        ensemble.load_state_dict(state["weights"])
        return ensemble

    def _means(self, features: Tensor) -> list[Tensor]:
        pairs = zip(self.plans, self.members, strict=True)
        return [member(features[:, plan.columns]) for plan, member in pairs]
