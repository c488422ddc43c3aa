"""``sphere-dk predict``: a saved model at new sites."""

import numpy as np
from omegaconf import DictConfig

import sphere_dk as sdk
from sphere_dk.cli.inputs import reader_options
from sphere_dk.cli.progress import Progress
from sphere_dk.cli.run_folder import write_fields
from sphere_dk.cli.settings import destination, existing, resolve
from sphere_dk.cli.trainer.devices import one_device
from sphere_dk.data.roles import predict_fields


def run(config: DictConfig) -> None:
    """Write the mean and standard error at every row or cell of a file."""
    settings = resolve(config)
    checkpoint = existing(settings["checkpoint"])
    path = existing(settings["sites"])
    if checkpoint.is_dir():
        checkpoint = existing(str(checkpoint / "model.ckpt"))
    if not settings["out"].lower().endswith((".csv", ".nc")):
        raise ValueError(f"out={settings['out']} must name a .csv or .nc file.")
    out = destination(settings, folder=False)
    with Progress(phases=2) as progress:
        with progress.phase("predict"):
            model = sdk.load(checkpoint).to(one_device(settings))
            columns = list(model.metadata.get("covariates", ()))
            sites = sdk.data.read_sites(path, columns=columns, **reader_options(settings))
            fields = predict_fields(model, sites.lon, sites.lat, columns=sites.columns)
        with progress.phase("write"):
            if out.suffix.lower() == ".nc":
                write_fields(out, sites, fields, model)
            else:
                sdk.data.write_table(out, sites, fields)
    empty = int(np.isnan(fields["mean"]).sum())
    note = f"; {empty:,} without coordinates or outside the model's domain are left empty" if empty else ""
    print(f"Wrote mean and std at {sites.lon.size - empty:,} sites to {out}{note}.")
