"""Which of the default models are worth their time."""

import warnings
from collections.abc import Callable
from typing import Any

from sphere_dk.inference.axes import NO_CHANGE, warn_of_unused
from sphere_dk.inference.batch import Batch
from sphere_dk.inference.calibration import multiplier
from sphere_dk.models.auto.blending import has_gross_errors, has_heavy_tails, screening_pays
from sphere_dk.models.auto.validation import PATCHES, Recipe, Validation
from sphere_dk.models.deepkriging import DeepKriging
from sphere_dk.models.spline.refinement import LARGEST_MESH

# With fewer rows a network has too little to learn from; with more it starts from kriging.
_NETWORK_ROWS = (1000, 4000)
# Triangles spent on growing from a patch's size to the empty sphere's, which a fit to all the data saves.
_RIM_TRIANGLES = 150
# With many more values than unknowns a spline wins only by averaging noise: at least this share of kriging's error.
_LEAST_NOISE = 0.25
# The 99.7% over the median of the errors' sizes: 4.4 if they are normal, and 11.6 for Student's t on 3 degrees.
_FAR_ERRORS = 12.0
# Rows on which screening is tried, where kriging found no change in time.
_TRIAL_ROWS = 3000
# Fewer counts or shares cannot show that a spline is better.
_LEAST_SPLINE_ROWS = 2000


def fits_along_axes(
    data: Batch, fit: Callable[[Recipe, Batch, str], Any], seed: int
) -> tuple[dict[str, Any], list[str]]:
    """Kriging of data with a time or a height, by name; and the axes that it finds no use for."""
    if not data.axes.names:
        return {}, []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NO_CHANGE)
        model = fit(_recipe("Kriging", seed=seed), data, "kriging")
        fits = {"kriging": model}
        some = data.sample(_TRIAL_ROWS)
        # Outliers can hide a change.
        if _ignored(model) and has_gross_errors(
            model._evaluate(some.x, some.covariates, False)[0].view_as(some.y)[:, 0] - some.y[:, 0]
        ):
            robust = _recipe("Kriging", seed=seed, loss="huber")
            if len(_ignored(trial := fit(robust, some, "screening"))) < len(_ignored(model)):
                model = fits["robust kriging"] = (
                    trial if some is data else fit(robust, data, "robust kriging")
                )
    warn_of_unused(ignored := _ignored(model))
    return fits, ignored


def default_candidates(
    validation: Validation, seed: int, coasts: bool, progress: Callable[[str], None]
) -> dict[str, Recipe]:
    """Enter the default models that suit the data, and return their recipes for all of it.

    With ``coasts`` only a spline may win, and kriging just tells whether there are outliers.
    """
    rows = len(validation.data)
    kriging = _recipe("Kriging", seed=seed)
    spline = _recipe("SplineSmoother", seed=seed, domain=None)
    if not validation.possible:
        return {"spline": spline} if coasts else {"kriging": kriging}
    if "robust kriging" in validation.finished:
        return {"robust kriging": _changed(kriging, loss="huber")}
    if validation.data.axes.names and not _has_far_errors(validation.finished["kriging"]):
        return {"kriging": kriging}
    robust = _holds_outliers(validation, kriging)
    name, spline = ("robust spline", _changed(spline, loss="huber")) if robust else ("spline", spline)
    if coasts:
        return {name: spline}

    recipes = {"kriging": kriging}
    if robust:
        recipes["robust kriging"] = _changed(kriging, loss="huber")
        validation.enter_kriging("robust kriging", recipes["robust kriging"])
    if validation.data.axes.names:  # no spline can use them, and a network is slow and far behind
        return recipes
    if corrected := DeepKriging._correcting(validation.finished["kriging"], progress):
        del recipes["kriging"]
        recipes = {"corrected kriging": _recipe("DeepKriging", seed=seed, kriging=True)} | recipes
        validation.enter_correction("corrected kriging", corrected, "kriging")
    beyond_mesh = rows > 10 * LARGEST_MESH
    if beyond_mesh and not robust and validation.noise_share("kriging") < _LEAST_NOISE:
        return recipes
    recipes[name] = spline
    if validation.share == 1:
        validation.enter_likely(name, spline)
    else:  # on the patches the spline gets the share of triangles that it would have there in the full fit
        mesh = int(LARGEST_MESH * validation.share) + _RIM_TRIANGLES * PATCHES
        validation.enter(name, _changed(spline, mesh=mesh if beyond_mesh else None))
    # Where kriging's errors are normal the field is as it assumes, and no network will beat it.
    affordable = _NETWORK_ROWS[0] <= rows <= _NETWORK_ROWS[1] and validation.data.y.shape[1] == 1
    if affordable and has_heavy_tails(validation.errors["kriging"]):
        recipes["network"] = _recipe("DeepKriging", seed=seed)
        validation.enter_network("network", recipes["network"])
        # The other robust models take real peaks and steps for outliers, in places too few to be held out.
        validation.favoured = "network" if robust else None
    if robust:
        validation.forgive()
    return recipes


def linked_candidates(data: Batch, seed: int, coasts: bool) -> dict[str, Recipe]:
    """The default models for a linked family, the safest first."""
    recipes = {} if coasts else {"kriging": _recipe("Kriging", seed=seed)}
    if coasts or not (data.axes.names or len(data) < _LEAST_SPLINE_ROWS):
        recipes["spline"] = _recipe("SplineSmoother", seed=seed, domain=None)
    return recipes


def _ignored(model: Any) -> list[str]:
    return model.summary().get("ignored", [])


def _has_far_errors(kriging: Any) -> bool:
    """Whether a fit's own left-out errors make a trial of screening, which is slow in time, worth while."""
    return multiplier(0.997, kriging._quantiles) > _FAR_ERRORS * multiplier(0.5, kriging._quantiles)


def _holds_outliers(validation: Validation, kriging: Recipe) -> bool:
    """Enter kriging, and see whether screening the data would help it."""
    found = validation.enter_kriging("kriging", kriging)
    errors = validation.errors["kriging"]
    if not has_gross_errors(errors):
        return False
    # The trial only has to show outliers, and searching the covariance would be most of its time.
    known = {name: found[name] for name in ("smoothness", "scale") if name in found}
    validation.enter("screening", _changed(kriging, loss="huber", **known))
    # Without outliers, screening would only cut real peaks, which the score forgives too easily.
    return screening_pays(errors, validation.errors.pop("screening"))


def _recipe(model: str, **arguments: Any) -> Recipe:
    return {"model": model, "arguments": arguments}


def _changed(recipe: Recipe, **arguments: Any) -> Recipe:
    return _recipe(recipe["model"], **recipe["arguments"] | arguments)
