"""How kriging predicts from checkpoints of formats 1 to 3. Frozen: any change here changes users' stored models."""

from typing import Any

from sphere_dk.models.released.pointwise import PointwisePosterior
from sphere_dk.models.released.posterior import KrigingPosterior
from sphere_dk.models.released.spacetime import SpaceTimePosterior


def restored(state: dict[str, Any]) -> Any:
    """The predictor with this state."""
    spatial = KrigingPosterior if "covariances" in state else PointwisePosterior
    return (SpaceTimePosterior if "frame" in state else spatial)(**state)
