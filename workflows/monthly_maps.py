"""From stations to monthly maps of the globe, and to its mean temperature with a band.

\b
    python workflows/monthly_maps.py ghcn_1909-1910.csv climate/

The table has the columns lon, lat, elevation (9999 if unknown), date and temperature. The folder
gets model.json, months.nc, means.csv and months.png. The temperatures are those at sea level.
"""

from pathlib import Path

import click
import geopandas
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from matplotlib.figure import Figure

import gmrfscale as gs

ZONES = geopandas.GeoDataFrame(
    {"name": ["globe", "30 to 60 N"]},
    geometry=[shapely.box(-180, -90, 180, 90), shapely.box(-180, 30, 180, 60)],
    crs=4326,
)
EQUAL_EARTH = pyproj.Transformer.from_crs(4326, 8857, always_xy=True).transform


def analyse(stations, step: float, draws: int) -> tuple[gs.StationModel, xr.Dataset, pd.DataFrame]:
    lat, lon = np.arange(step / 2 - 90, 90, step), np.arange(step / 2 - 180, 180, step)
    globe = xr.DataArray(np.zeros((lat.size, lon.size)), {"lat": lat, "lon": lon})
    sine = globe + np.sin(np.radians(globe.lat))
    covariates = {"elevation": "elevation", "sine": sine, "square": sine**2}
    data = {"value": "temperature", "time": "date", "like": globe, "covariates": covariates}

    model = gs.fit(stations, **data)
    months = gs.grid(stations, model, **data)
    means = gs.zonal(stations, model, zones=ZONES, zone_column="name", size=draws, **data)
    return model, months, means


def draw_map(figure: Figure, axes, field: xr.DataArray, title: str, **style) -> None:
    edges = np.linspace(-180, 180, field.lon.size + 1), np.linspace(-90, 90, field.lat.size + 1)
    image = axes.pcolormesh(*EQUAL_EARTH(*np.meshgrid(*edges)), field, rasterized=True, **style)
    figure.colorbar(image, shrink=0.7, label="°C")
    axes.set(title=title, aspect="equal")
    axes.axis("off")


def draw(months: xr.Dataset, means: pd.DataFrame) -> Figure:
    """Draw the last month, its change over a year, its sd with the stations, and the series."""
    figure = Figure(figsize=(11, 5.6), dpi=90, layout="constrained")
    first, second, third, series = figure.subplots(2, 2).flat
    last, before = (months.isel(time=n) for n in (-1, max(months.time.size - 13, 0)))
    now, then = (f"{pd.Timestamp(each.time.item()):%B %Y}" for each in (last, before))
    change, sd = last.posterior_mean - before.posterior_mean, last.posterior_variance**0.5
    draw_map(figure, first, last.posterior_mean, f"{now}, at sea level", cmap="RdYlBu_r")
    draw_map(figure, second, change, f"Less {then}", cmap="RdBu_r", vmin=-8, vmax=8)
    draw_map(figure, third, sd, "Its sd, and the stations", cmap="magma", vmin=0)
    third.plot(*EQUAL_EARTH(months.station_x, months.station_y), ",", color="cyan")
    for name, rows in means.groupby("zone"):
        half = 1.96 * rows.mean_sd
        series.plot(rows.time, rows["mean"], label=name)
        series.fill_between(rows.time, rows["mean"] - half, rows["mean"] + half, alpha=0.3, lw=0)
    series.set(title="Means, with 95% bands", ylabel="°C")
    series.tick_params(axis="x", labelsize=7)
    series.legend(frameon=False, fontsize=8)
    return figure


@click.command(help=__doc__)
@click.argument("stations", type=click.Path(exists=True, path_type=Path))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--step", default=2.0, type=click.FloatRange(0.05, 30), help="Degrees a cell.")
@click.option("--draws", default=100, type=click.IntRange(2), help="For the bands.")
def main(stations, folder, step, draws):
    if folder.exists() and any(folder.iterdir()):
        raise click.UsageError(f"{folder} is not empty. Name a new folder.")
    try:
        table = pd.read_csv(stations, na_values={"elevation": 9999})
        model, months, means = analyse(table, 180 / round(180 / step), draws)
    except gs.GmrfError as error:
        raise click.ClickException(str(error)) from None
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.json").write_text(model.to_json())
    gs.save(months, folder / "months.nc")
    gs.save(means, folder / "means.csv")
    draw(months, means).savefig(folder / "months.png")
    click.echo(model)


if __name__ == "__main__":
    main()
