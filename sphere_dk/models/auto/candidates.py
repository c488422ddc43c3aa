"""Which of the default models are worth their time."""

from typing import Any

from sphere_dk.models.auto.blending import has_gross_errors, has_heavy_tails, screening_pays
from sphere_dk.models.auto.validation import PATCHES, Recipe, Validation
from sphere_dk.models.spline.refinement import LARGEST_MESH

# With fewer rows a network has too little to learn from; with more it is slow, and resolves less than kriging.
_NETWORK_ROWS = (1000, 4000)
# Triangles spent on growing from a patch's size to the empty sphere's, which a fit to all the data saves.
_RIM_TRIANGLES = 150


def first_candidate(seed: int) -> Recipe:
    """The model that is always tried."""
    return _recipe("Kriging", seed=seed)


def default_candidates(validation: Validation, seed: int, coasts: bool) -> dict[str, Recipe]:
    """Enter the default models that suit the data, and return their recipes for all of it.

    With ``coasts`` only a spline may win, and kriging just tells whether there are outliers.
    """
    rows = len(validation.data)
    kriging = first_candidate(seed)
    spline = _recipe("SplineSmoother", seed=seed, domain=None)
    if not validation.possible:
        return {"spline": spline} if coasts else {"kriging": kriging}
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
    recipes[name] = spline
    # On the patches the spline gets the share of triangles that it would have there in the full fit.
    mesh = (
        int(LARGEST_MESH * validation.share) + _RIM_TRIANGLES * PATCHES if rows > 10 * LARGEST_MESH else None
    )
    validation.enter(name, _changed(spline, mesh=mesh))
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
