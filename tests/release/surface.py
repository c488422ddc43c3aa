"""What a program can name in this package. ``python surface.py`` prints it, for a release's record."""

import inspect
import json
from importlib import import_module

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

PACKAGES = ("sphere_dk", "sphere_dk.nn", "sphere_dk.data", "sphere_dk.plot", "sphere_dk.sklearn")
# Modules that the manual or a stored config names.
MODULES = {
    "data.simulate": "demo_field fractional_noise long_memory_maps random_points",
    "nn.layer": "Layer SpectralBasis layer_points result_dtype",
    "inference.batch": "Batch MIN_SITES centre_and_scale check_independent per_point",
    "models.smoother": "Smoother effects_report",
    "models.checkpoint": "FORMAT_VERSION StoredModel load model_class model_name plain solving_device",
    "models.survey": "Survey without_padding",
    "models.auto": "AutoSmoother",
    "models.bayes": "BayesSmoother",
    "models.corridor": "CorridorTest MeanCorridor",
    "models.deepkriging": "DeepKriging",
    "models.gls": "FunctionalGLS",
    "models.kriging": "Kriging",
    "models.manifold_spline": "ManifoldSpline",
    "models.spline": "SplineSmoother",
    "cli": "main",
    "cli.demo": "demo_observations simulated_observations",
}


def parameters(target):
    """``name``, ``name=`` if it has a default, and ``*name`` if it is passed by keyword only."""
    if not callable(target):
        return None
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in inspect.signature(target).parameters.values()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def config_keys(configs, verb, overrides):
    with initialize_config_dir(str(configs), version_base="1.3"):
        return sorted(_keys(OmegaConf.to_container(compose(verb, overrides))))


def _keys(node, prefix=""):
    for key, value in node.items():
        yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) and value else [prefix + key]


def _names():
    modules = {name: import_module(name).__all__ for name in PACKAGES}
    modules |= {f"sphere_dk.{name}": names.split() for name, names in MODULES.items()}
    for module, names in modules.items():
        for name in names:
            target = getattr(import_module(module), name)
            yield f"{module}:{name}", parameters(target)
            if inspect.isclass(target) and not (module not in PACKAGES and name in modules["sphere_dk"]):
                ours = [kind for kind in target.__mro__ if kind.__module__.startswith("sphere_dk")]
                for member in sorted({each for kind in ours for each in vars(kind) if each[0] != "_"}):
                    yield f"{module}:{name}.{member}", parameters(getattr(target, member))


def _configs():
    from sphere_dk.cli.verbs import CONFIGS, VERBS

    for verb in VERBS:
        yield verb, config_keys(CONFIGS, verb, [])
    for group in ("data", "model", "trainer", "logger"):
        for path in sorted((CONFIGS / group).glob("*.yaml")):
            keys = config_keys(CONFIGS, "fit", [f"{group}={path.stem}"])
            yield f"fit {group}={path.stem}", [key for key in keys if key.startswith(group)]


if __name__ == "__main__":
    parts = {"names": _names(), "configs": _configs()}
    blocks = (
        f' "{title}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows) + "\n }"
        for title, rows in parts.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")
