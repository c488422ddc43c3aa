"""The models as scikit-learn regressors, for ``cross_val_score`` and pipelines. Needs the ``sklearn`` extra."""

import copy
import inspect
import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

import sphere_dk
from sphere_dk.geometry.points import as_float64
from sphere_dk.inference.batch import MIN_SITES, independent_columns
from sphere_dk.inference.times import Times, as_times

__all__ = ["SphereRegressor"]

_NESTED = "model__"


class SphereRegressor(RegressorMixin, BaseEstimator):
    """Regresses on position, on any time and height, and linearly on any further columns.

    Args:
        model: A model's name, such as ``"SplineSmoother"``, or an unfitted model, which is copied.
            With a ``family``, values have unit exposure, and predictions are means on the data's scale.
            A search sets its arguments as ``model__neighbours`` and so on.
        lon: The column of ``X`` that holds degrees east: its position, or its name in a table.
        lat: Likewise for degrees north.
        time: Likewise for dates, ISO text or plain numbers, if the field changes in time.
        height: Likewise for height.

    Attributes:
        model_: The fitted model.
        calendar_: That of the times, if they are dates.
    """

    # For an estimator that was pickled without them.
    time: int | str | None = None
    height: int | str | None = None
    calendar_: str | None = None

    def __init__(
        self,
        model: Any = "Kriging",
        lon: int | str = 0,
        lat: int | str = 1,
        time: int | str | None = None,
        height: int | str | None = None,
    ) -> None:
        self.model = model
        self.lon = lon
        self.lat = lat
        self.time = time
        self.height = height

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments and, if ``deep``, those of a model that was given as an object."""
        own = _arguments(self.model) if deep and hasattr(self.model, "hparams") else {}
        return super().get_params(deep) | {_NESTED + name: value for name, value in own.items()}

    def set_params(self, **params: Any) -> Self:
        """Set arguments. For the model's own a new model is built, so that they are checked as usual."""
        from sphere_dk.models.checkpoint import model_class

        changes = {
            key.removeprefix(_NESTED): params.pop(key) for key in list(params) if key.startswith(_NESTED)
        }
        super().set_params(**params)
        if changes:
            model = model_class(self.model)() if isinstance(self.model, str) else self.model
            self.model = _rebuilt(model, changes)
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X (n, 2 + p)`` and ``y (n,)``; ``sample_weight`` is inverse to the noise variance."""
        from sphere_dk.models.checkpoint import model_class

        X, self.calendar_ = self._numeric(X)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=MIN_SITES, ensure_min_features=2)
        given = np.ones(len(y)) if sample_weight is None else _check_sample_weight(sample_weight, X)
        # To scikit-learn a repeated row and a weight of 2 are the same thing.
        rows, same = np.unique(np.c_[X, y][given != 0], axis=0, return_inverse=True)
        x, covariates, axes = self._split(rows[:, :-1], self.calendar_)
        model = model_class(self.model)() if isinstance(self.model, str) else copy.deepcopy(self.model)
        if family := getattr(model, "_family", None):  # here the rows still have the caller's order
            family.check(as_float64(np.where(given != 0, y, np.nan))[:, None], None)
        # Encoders in a pipeline make columns that sum to 1, and a fold can make one constant.
        self.covariates_ = independent_columns(as_float64(covariates), len(rows) - MIN_SITES)
        weights = np.bincount(same.ravel(), given[given != 0])
        self.model_ = model.fit(x, rows[:, -1], weights, covariates[:, self.covariates_], **axes)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean ``(n,)``; with ``return_std`` also its standard error."""
        check_is_fitted(self)
        X, calendar = self._numeric(X, self.calendar_)
        x, covariates, axes = self._split(validate_data(self, X, reset=False), calendar)
        result = self.model_.predict(x, covariates[:, self.covariates_], return_std=return_std, **axes)
        return tuple(part.numpy() for part in result) if return_std else result.numpy()

    def _numeric(self, X: Any, calendar: str | None = None) -> tuple[Any, str | None]:
        """``X`` with any dates as days, which scikit-learn's checks accept; and their calendar."""
        if self.time is None:
            return X, None
        if hasattr(X, "isetitem"):
            at = _position("time", self.time, list(X.columns), X.shape[1])
            times = as_times(X.iloc[:, at], calendar)
            X = X.copy()
            X.isetitem(at, times.values)
        elif isinstance(X, list) or (isinstance(X, np.ndarray) and X.dtype.kind in "OU"):
            X = np.array(X, dtype=object, ndmin=2)
            at = _position("time", self.time, [], X.shape[1])
            times = as_times(X[:, at], calendar)
            X[:, at] = times.values
        else:
            return X, None
        return X, times.calendar

    def _split(self, X: np.ndarray, calendar: str | None) -> tuple[Any, np.ndarray, dict[str, Any]]:
        """The points, the covariates, and the keywords for any time and height."""
        names = list(getattr(self, "feature_names_in_", ()))
        roles = ["lon", "lat", *(role for role in ("time", "height") if getattr(self, role) is not None)]
        places = {role: _position(role, getattr(self, role), names, X.shape[1]) for role in roles}
        if shared := [role for role in roles[2:] if list(places.values()).count(places[role]) > 1]:
            raise ValueError(f"{shared[0]}= names the column of another coordinate; give each its own.")
        axes: dict[str, Any] = {role: X[:, at].astype(float) for role, at in places.items()}
        east = axes.pop("lon")
        north = axes.pop("lat")
        if "time" in axes:
            axes["time"] = Times(axes["time"], calendar)
        # An estimator must take any finite numbers, so this is a warning where the models have an error.
        if (beyond := (np.abs(north) > 90) & (np.abs(north) <= 270)).any():
            warnings.warn(
                f"A latitude of {north[beyond][0]:g}° is carried over the pole; lon= and lat= may be swapped.",
                stacklevel=3,
            )
            east = east + 180 * beyond
            north = np.where(beyond, 180 * np.sign(north) - north, north)
        covariates = np.delete(X, list(places.values()), 1).astype(float)
        return sphere_dk.to_xyz(lon=east, lat=north), covariates, axes


def _position(role: str, column: int | str, names: list[Any], width: int) -> int:
    if column not in (names if isinstance(column, str) else range(width)):
        remedy = (
            "lon= and lat= to its coordinates" if role in ("lon", "lat") else f"{role}= to one that it has"
        )
        raise ValueError(f"X has no column {column!r}; set {remedy}.")
    return names.index(column) if isinstance(column, str) else column


def _arguments(model: Any) -> dict[str, Any]:
    """Those of a model's hyperparameters that its constructor takes."""
    taken = inspect.signature(type(model)).parameters
    takes_any = any(part.kind is part.VAR_KEYWORD for part in taken.values())
    return {name: value for name, value in model.hparams.items() if takes_any or name in taken}


def _rebuilt(model: Any, changes: dict[str, Any]) -> Any:
    """An unfitted model like this one, with some arguments changed."""
    kind = type(model)
    arguments = _arguments(model)
    parameters = inspect.signature(kind).parameters.values()
    named = {part.name for part in parameters if part.kind not in (part.VAR_POSITIONAL, part.VAR_KEYWORD)}
    if unknown := changes.keys() - named - arguments.keys():
        raise ValueError(
            f"{kind.__name__} has no argument {min(unknown)!r}; choose from {', '.join(sorted({*named, *arguments}))}."
        )
    if lost := named - arguments.keys() - changes.keys():
        raise ValueError(
            f"{kind.__name__} does not keep its argument {min(lost)!r}; call save_hyperparameters in its __init__."
        )
    other = kind(**arguments | changes)
    other.metadata = dict(model.metadata)
    return other
