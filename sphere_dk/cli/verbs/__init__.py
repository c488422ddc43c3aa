"""The verbs and their help. Each is a row here, ``configs/<verb>.yaml`` and ``run`` in ``<verb>.py``."""

from dataclasses import dataclass
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; a checkout keeps them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


@dataclass(frozen=True)
class Verb:
    name: str
    purpose: str
    files: dict[str, str]  # each positional argument's config key, and its name in the usage
    example: str

    @property
    def usage(self) -> str:
        return " ".join(["sphere-dk", self.name, *self.files.values(), "[key=value ...]"])


VERBS = {
    verb.name: verb
    for verb in (
        Verb(
            "demo",
            "Cut holes in real relief, fill them, and map the result beside the truth.",
            {},
            "sphere-dk demo",
        ),
        Verb(
            "inspect",
            "List what a file holds, and give a fit command that reads it.",
            {"path": "FILE"},
            "sphere-dk inspect sst.nc",
        ),
        Verb(
            "fit",
            "Fit a smooth field to tables, NetCDF or other files; write the model, a prediction and a map.",
            {"data.path": "FILE..."},
            "sphere-dk fit sst.nc value=sst holdout=0.1 out=run",
        ),
        Verb(
            "predict",
            "Predict the mean and standard error of a saved model at the sites in a file, or on a grid.",
            {"checkpoint": "MODEL", "sites": "[FILE]"},
            "sphere-dk predict run/model.ckpt stations.csv out=predicted.csv",
        ),
        Verb(
            "average",
            "Average a saved model by area over each polygon of a file, with its standard error.",
            {"checkpoint": "MODEL", "regions": "[REGIONS]"},
            "sphere-dk average run regions.geojson out=means.csv",
        ),
        Verb(
            "corridor",
            "Find where the mean of a series of maps differs from zero, another period or another series.",
            {"path": "FILE", "other": "[OTHER]"},
            "sphere-dk corridor monthly.nc value=sst period=1986:2002 baseline=1970:1985 out=run",
        ),
        Verb(
            "regress",
            "Regress a series of maps on time or covariates, with errors that allow for long memory.",
            {"path": "FILE"},
            "sphere-dk regress monthly.nc value=sst covariates=soi.csv 'columns=[soi]' out=run",
        ),
        Verb(
            "density",
            "Estimate the density of a table's sites; write it, and map where half and 95% of it lie.",
            {"path": "FILE"},
            "sphere-dk density epicentres.csv out=run",
        ),
    )
}

_OPTIONS = """\
  -m, --multirun  one run for each combination of comma-separated values, as in seed=0,1,2
  --cfg job       print the whole configuration and stop
  --hydra-help    Hydra's other options"""


def overview() -> str:
    """The help of the bare command."""
    verbs = "\n".join(f"  {verb.name:<10}{verb.purpose}" for verb in VERBS.values())
    examples = "\n".join(f"  {verb.example}" for verb in VERBS.values())
    return (
        "Smooth fields on the sphere, with their uncertainty.\n\n"
        f"Usage: sphere-dk VERB FILE [key=value ...]\n\nVerbs:\n{verbs}\n\n"
        f"Examples:\n{examples}\n  sphere-dk fit data=demo\n\n"
        "`sphere-dk VERB --help` lists a verb's settings; `sphere-dk --version` prints the version."
    )


def verb_help(verb: Verb) -> str:
    """A verb's help. The settings are its config file's own lines, so the two cannot drift apart."""
    defaults, settings = (CONFIGS / f"{verb.name}.yaml").read_text(encoding="utf-8").split("\n\n", 1)
    keys = "\n".join(f"  {line}" for line in settings.splitlines() if "???" not in line)
    groups = []
    for group, default in (line.strip(" -").split(": ") for line in defaults.splitlines() if ": " in line):
        paths = sorted((CONFIGS / group).glob("*.yaml"))
        if group == "experiment":  # each names its verb
            paths = [path for path in paths if f"sphere-dk {verb.name} " in path.read_text(encoding="utf-8")]
        others = [path.stem for path in paths if path.stem != default]
        groups.append(f"  {group}: {', '.join([default, *others])}")
    choices = "\n".join(["Groups (group=choice), default first:", *groups, "\n"]) if groups else ""
    return (
        f"{verb.purpose}\n\nUsage:   {verb.usage}\nExample: {verb.example}\n\n"
        f"Settings (key=value), with their defaults:\n{keys}\n\n"
        f"{choices}Options:\n{_OPTIONS}"
    )
