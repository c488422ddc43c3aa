"""GPBoost and mgcv on one fold: each new value's log probability, and the wall and CPU seconds.

The field's normal error on the link's scale is integrated out on a fine grid, which is not timed.
"""

import shutil
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import numpy as np
import pandas as pd
from scipy import special, stats

from experiments.families.workloads import Arrays

Scored = tuple[np.ndarray, float, float]
# The thin-plate spline, and Duchon's with a penalty on slopes, which suits rough fields.
MGCV_BASES = {"mgcv": 'bs = "tp"', "mgcv Duchon": 'bs = "ds", m = c(1, 0.5)'}
_MGCV = """
suppressMessages(library(mgcv))
data <- read.csv("data.csv"); new <- read.csv("new.csv")
spent <- system.time({{
  model <- {call}
  link <- predict(model, new, se.fit = TRUE)
}})
nodes <- seq(-7, 7, 0.05)
terms <- sapply(nodes, function(node) {{
  mu <- model$family$linkinv(as.vector(link$fit + node * link$se.fit))
  {density} + dnorm(node, log = TRUE) + log(0.05)
}})
write.table(terms, "terms.txt", row.names = FALSE, col.names = FALSE)
cat(spent[3], spent[1] + spent[2])
"""
# The response, the family, and a new value's log density.
_MGCV_FAMILIES = {
    "binomial": ("cbind(y, exposure - y)", "binomial", "dbinom(new$y, new$exposure, mu, log = TRUE)"),
    "tweedie": ("y", "tw()", "ldTweedie(new$y, mu, p = model$family$getTheta(TRUE), phi = model$sig2)[, 1]"),
}


def gpboost(family: str, train: Arrays, test: Arrays) -> Scored:
    """An exponential covariance and the exact Laplace approximation. Binomial values must be 0 or 1."""
    from gpboost import GPModel

    def design(rows: Arrays) -> np.ndarray:
        return np.c_[np.ones(len(rows["y"])), rows["covariates"]]

    start = np.array([perf_counter(), process_time()])
    likelihood = "bernoulli_logit" if family == "binomial" else family
    model = GPModel(gp_coords=train["x"], cov_function="exponential", likelihood=likelihood)
    offset, new_offset = (np.log(rows.get("exposure", np.ones(len(rows["y"])))) for rows in (train, test))
    model.fit(train["y"], X=design(train), offset=offset)
    link = model.predict(
        gp_coords_pred=test["x"],
        X_pred=design(test),
        offset=offset,
        offset_pred=new_offset,
        predict_var=True,
        predict_response=False,
    )
    wall, cpu = [perf_counter(), process_time()] - start
    nodes = np.linspace(-7, 7, 281)[:, None]
    f = link["mu"] + nodes * np.sqrt(link["var"])
    if family == "binomial":
        terms = special.log_expit((2 * test["y"] - 1) * f)
    else:
        size = np.ravel(model.get_aux_pars())[0]
        terms = stats.nbinom.logpmf(test["y"], size, size / (size + np.exp(f)))
    return special.logsumexp(terms + special.log_softmax(-(nodes**2) / 2), 0), wall, cpu


def mgcv(method: str, family: str, train: Arrays, test: Arrays) -> Scored:
    """REML, with up to 200 functions of place; with time, ``bam`` with 20 of place times one for each day."""
    if not shutil.which("Rscript"):
        raise ImportError("R is not installed")
    response, law, density = _MGCV_FAMILIES[family]
    basis = MGCV_BASES[method]
    if "time" in train:
        kind, _, order = basis.removeprefix("bs = ").partition(", m = ")
        days = len(np.unique(train["time"]))
        margins = f'bs = c({kind}, "cr"), m = list({order or 2}, NA), k = c(20, {days})'
        smooth = f"te(east, north, time, d = c(2, 1), {margins}, np = FALSE)"
        call = f"bam({response} ~ {smooth}, family = {law}, data = data, discrete = TRUE)"
    else:
        linear = " + z0 + z1" if "covariates" in train else ""
        smooth = f"s(east, north, {basis}, k = {min(200, len(train['y']) * 3 // 4)}){linear}"
        call = f'gam({response} ~ {smooth}, family = {law}, data = data, method = "REML")'
    plane = np.linalg.svd(train["x"].mean(0)[None])[2][1:]  # tangent at the sites' centre
    with TemporaryDirectory() as name:
        folder = Path(name)
        for file, rows in (("data.csv", train), ("new.csv", test)):
            table = pd.DataFrame({key: column for key, column in rows.items() if column.ndim == 1})
            table[["east", "north"]] = rows["x"] @ plane.T * 100
            if "covariates" in rows:
                table[["z0", "z1"]] = rows["covariates"]
            table.to_csv(folder / file, index=False)
        (folder / "fit.R").write_text(_MGCV.format(call=call, density=density))
        usual = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that R ends too, at the time cap
        wall, cpu = map(float, subprocess.check_output(["Rscript", "fit.R"], cwd=folder, text=True).split())
        signal.signal(signal.SIGTERM, usual)
        return special.logsumexp(np.loadtxt(folder / "terms.txt"), 1), wall, cpu
