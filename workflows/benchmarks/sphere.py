"""Score fills on the sphere against dense kriging, and time a fine globe beside a flat raster.

python workflows/benchmarks/sphere.py $GMRFSCALE_TEST_DATA accuracy
python workflows/benchmarks/sphere.py $GMRFSCALE_TEST_DATA speed --step 0.1
"""

import time
from pathlib import Path

import click
import numpy as np
import xarray as xr
from scipy import linalg, ndimage, optimize, special
from scipy.spatial.distance import cdist

import gmrfscale as gs

RADIUS = 6371.0088


def on_sphere(raster: xr.DataArray) -> np.ndarray:
    lon, lat = np.radians(np.meshgrid(raster.lon.astype(float), raster.lat.astype(float)))
    places = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return RADIUS * np.reshape(places, (3, -1)).T


def dense_kriging(places: np.ndarray, seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Ordinary kriging under a Matérn covariance of chords, with the likeliest range."""

    def covariance(distance: np.ndarray, length: float) -> np.ndarray:
        scaled = 8**0.5 * distance / length + 1e-12
        return scaled * special.k1(scaled)

    def solved(length: float) -> tuple[float, float, np.ndarray]:
        factor = linalg.cho_factor(covariance(apart, length) + 1e-9 * np.eye(len(seen)))
        ones = linalg.cho_solve(factor, np.ones(len(seen)))
        mean = ones @ values / ones.sum()
        weights = linalg.cho_solve(factor, values - mean)
        cost = (
            len(seen) * np.log(weights @ (values - mean)) / 2 + np.log(factor[0].diagonal()).sum()
        )
        return cost, mean, weights

    apart = cdist(places[seen], places[seen])
    length = np.exp(optimize.minimize_scalar(lambda x: solved(np.exp(x))[0], bounds=(6, 11)).x)
    _, mean, weights = solved(length)
    parts = np.array_split(places, 16)
    return mean + np.concatenate(
        [covariance(cdist(p, places[seen]), length) @ weights for p in parts]
    )


@click.group(help=__doc__)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.pass_context
def main(context, data):
    context.obj = data


@main.command()
@click.option("--draws", default=5)
@click.pass_obj
def accuracy(data, draws):
    """Fill 2 m temperature from 600 pixels that are drawn evenly over the globe's area."""
    truth = gs.open_raster(data / "globe/t2m_1deg.nc").squeeze(drop=True).load()
    latitude = np.repeat(truth.lat.values.astype(float), truth.lon.size)
    areas, polar = np.cos(np.radians(latitude)).clip(0), np.abs(latitude) > 60
    flat, scores = truth.values.ravel().astype(float), []
    click.echo("draw  gmrfscale: all  polar   dense: all  polar   coverage")
    for draw in range(draws):
        seen = np.random.default_rng(draw).choice(flat.size, 600, False, areas / areas.sum())
        sparse = truth.where(np.isin(np.arange(flat.size), seen).reshape(truth.shape))
        result = gs.fill(sparse)
        ours = result.posterior_mean.values.ravel() - flat
        dense = dense_kriging(on_sphere(truth), seen, flat[seen]) - flat
        scores.append(
            [
                np.average(error**2, weights=weights) ** 0.5
                for error in (ours, dense)
                for weights in (areas, areas * polar)
            ]
        )
        held = ours**2 <= 1.96**2 * result.posterior_variance.values.ravel()
        scores[-1].append(np.average(held, weights=areas))
        click.echo(f"{draw:4}" + "".join(f"{score:11.3f}" for score in scores[-1]))
    click.echo("mean" + "".join(f"{score:11.3f}" for score in np.mean(scores, axis=0)))


@main.command()
@click.option("--step", default=0.1, help="The cells' side in degrees.")
def speed(step):
    """Fill a synthetic globe with 30% cloud on two workers of 2 GB, and the same pixels as flat."""
    from dask.distributed import Client

    lat, lon = np.arange(90 - step / 2, -90, -step), np.arange(step / 2, 360, step)
    random = np.random.default_rng(0)

    def blobs(size: float) -> np.ndarray:
        coarse = random.normal(size=(round(180 / size), round(360 / size))).astype(np.float32)
        return ndimage.zoom(coarse, lat.size / len(coarse), mode="grid-wrap", grid_mode=True)

    clouds = blobs(3) + 0.3 * blobs(1)
    values = blobs(10) * np.cos(np.radians(lat), dtype=np.float32)[:, None] ** 2
    values[clouds > np.quantile(clouds, 0.7)] = np.nan
    globe = xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon")).chunk(1024)
    flat = xr.DataArray(values, dims=("y", "x")).chunk(1024)
    cases = {
        "flat": (flat, gs.Matern(1000 / (111.2 * step))),
        "globe": (globe, gs.Matern(1000, units="km")),
    }
    with Client(n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None):
        gs.fill(flat[:600, :600], cases["flat"][1], tile=256).compute()
        seconds = {}
        for name, (raster, model) in cases.items():
            start = time.perf_counter()
            result = gs.fill(raster, model).compute()
            seconds[name] = time.perf_counter() - start
            click.echo(
                f"{name:6}{seconds[name]:7.1f} s, {result.rounds} rounds, "
                f"remaining error {result.remaining_error:.1g} sd"
            )
    click.echo(f"ratio {seconds['globe'] / seconds['flat']:.2f}")


if __name__ == "__main__":
    main()
