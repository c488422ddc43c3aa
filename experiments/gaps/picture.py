"""Heaton's cloudy image filled by the default, its errors, and the largest step along a fine transect."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sphere_dk as sdk
from experiments.report import data_file, parser, save

TRANSECT_POINTS = 20_000


def main() -> None:
    out = parser(__doc__).parse_args().out
    table = pd.read_csv(data_file("heaton-satellite.csv")).dropna()
    x = sdk.to_xyz(lon=table["lon"].to_numpy(), lat=table["lat"].to_numpy())
    seen = (table["split"] == "train").to_numpy().copy()
    values = table["temp"].to_numpy()
    model = sdk.AutoSmoother().fit(x[seen], values[seen])
    mean, std = np.full((2, len(values)), np.nan)
    mean[~seen], std[~seen] = model.predict(x[~seen], return_std=True)

    lon = np.linspace(table["lon"].min(), table["lon"].max(), TRANSECT_POINTS)
    transect = sdk.to_xyz(lon=lon, lat=table["lat"][~seen].quantile(0.8))
    steps = model.predict(transect).diff().abs() / values.std()
    print(f"Largest step through the large gap: {steps.max():.2%} of the field's standard deviation")

    colours = dict(zip(("vmin", "vmax"), np.quantile(values, [0.002, 0.998]), strict=True), cmap="magma")
    panels = {
        "(a) Seen between the clouds, °C": (np.where(seen, values, np.nan), colours),
        "(b) Filled": (np.where(seen, values, mean), colours),
        "(c) Standard error": (std, {"cmap": "viridis", "vmin": 0}),
        "(d) Error": (mean - values, {"cmap": "RdBu_r", "vmin": -5, "vmax": 5}),
    }
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    for axes, (title, (field, style)) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        grid = table.assign(field=field).pivot(index="lat", columns="lon", values="field")
        figure.colorbar(axes.pcolormesh(grid.columns, grid.index, grid, **style), ax=axes)
        axes.set(xticks=[], yticks=[], facecolor="0.85")
        axes.set_title(title, loc="left", fontsize=10)
    save(figure, out, "clouds.png")


if __name__ == "__main__":
    main()
