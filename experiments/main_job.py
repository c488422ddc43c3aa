"""The main job, end to end, beside its targets and a peer.

    SPHERE_DK_DATA=path/to/data python -m experiments.main_job --model auto

Fits one day of NOAA OISST v2.1 from the command line, files and map included. The peer is SciPy's local
RBFInterpolator on the same split; it predicts the same cells, but gives no intervals and writes nothing. The
default's RMSE should be at or below the peer's, in 0.4 of its time.

Each runs in its own process, whose wall time and peak resident memory are reported. Linux and macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

HOLDOUT, SEED = 0.1, 0
SPLINE_RMSE = 0.15
TIME_RATIO = 0.4
TARGETS = {"coverage95": (0.93, 0.97), "peak_gb": (0, 2)}


def measure(*command: str) -> tuple[str, dict[str, float]]:
    """Run Python in a child process; return its output, and its wall time and peak memory."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"Failed: python {' '.join(command)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return output, {"seconds": time.perf_counter() - start, "peak_gb": peak / 1e9}


def run_peer(path: str, value: str, settings: dict[str, float] | None) -> dict[str, float]:
    """The peer's held-out error with these settings; without any, the settings that suit it best."""
    import numpy as np

    from experiments import peers
    from sphere_dk.data import read_observations
    from sphere_dk.inference.holdout import split

    data = read_observations(path, value=value)
    # In NumPy, so that the peer is not charged for importing torch.
    lon, lat = np.radians(data.lon), np.radians(data.lat)
    x = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    train, held = split(data.values, HOLDOUT, SEED)

    if settings is None:
        return peers.rbf_settings(x[train], data.values[train])
    cells = np.flatnonzero(np.isfinite(data.values))
    mean = np.full(len(x), np.nan)
    mean[cells] = peers.rbf(x[train], data.values[train], x[cells], **settings)[0]
    return {"rmse": float(np.sqrt(np.mean((mean - data.values)[held] ** 2)))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    default = Path(os.environ.get("SPHERE_DK_DATA", ".")) / "oisst-20211025.nc"
    parser.add_argument("file", nargs="?", default=str(default), help="the targets are for the default")
    parser.add_argument("--value", default="sst")
    parser.add_argument("--model", default="auto", choices=["auto", "spline"])
    parser.add_argument("--peer", help=argparse.SUPPRESS)  # how this script calls itself
    args = parser.parse_args()
    if args.peer:
        print(json.dumps(run_peer(args.file, args.value, json.loads(args.peer))))
        return

    with TemporaryDirectory() as out:
        job = [
            args.file,
            f"value={args.value}",
            f"holdout={HOLDOUT}",
            f"seed={SEED}",
            f"out={out}",
            f"model={args.model}",
        ]
        summary, ours = measure("-m", "sphere_dk", "fit", *job)
        ours = json.loads((Path(out) / "metrics.json").read_text()) | ours
    call = ["-m", "experiments.main_job", args.file, "--value", args.value, "--peer"]
    settings, _ = measure(*call, "null")
    scores, peer = measure(*call, settings)
    peer |= json.loads(scores)

    print(summary.partition("Run:")[0])
    print(f"{'':<12}{'sphere-dk':>10}{'target':>14}{'':<8}{'SciPy RBF':>10}")
    rmse = peer["rmse"] if args.model == "auto" else SPLINE_RMSE
    relative = {"rmse": (0, rmse), "seconds": (0, TIME_RATIO * peer["seconds"])}
    for key, (low, high) in (relative | TARGETS).items():
        target = f"{low} to {high}" if low else f"<= {high:.4g}"
        verdict = "met" if low <= ours[key] <= high else "MISSED"
        theirs = f"{peer[key]:.4g}" if key in peer else "-"
        print(f"{key:<12}{ours[key]:>10.4g}{target:>14}  {verdict:<6}{theirs:>10}")
    print(f"\nSciPy: {settings.strip()}; choosing these is not timed.")


if __name__ == "__main__":
    main()
