"""Score stations over time on hidden parts of two public records.

python workflows/benchmarks/records.py $GMRFSCALE_TEST_DATA pm10
python workflows/benchmarks/records.py $GMRFSCALE_TEST_DATA ghcn
"""

import time
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd

import gmrfscale as gs


def score(name: str, predicted: pd.DataFrame, truth: pd.Series) -> None:
    predicted = predicted.dropna()
    truth = truth[predicted.index]
    rmse = np.sqrt(np.mean((predicted["mean"] - truth) ** 2))
    coverage = truth.between(predicted.lower, predicted.upper).mean()
    click.echo(f"{name:34}{len(truth):7,} values, RMSE {rmse:.3f}, coverage {coverage:.3f}")


def timed_grid(table: pd.DataFrame, **options):
    start = time.perf_counter()
    result = gs.grid(table, time="date", **options)
    click.echo(f"{result.posterior_mean.shape} in {time.perf_counter() - start:.0f} s")
    return result


@click.group(help=__doc__)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.pass_context
def main(context, data):
    warnings.simplefilter("ignore", gs.GmrfWarning)
    context.obj = data / "points"


@main.command()
@click.pass_obj
def pm10(folder):
    """Hide station s, in name order, for 30 days from day 37 s mod 335."""
    table = pd.read_csv(folder / "germany_pm10_2005.csv", parse_dates=["date"])
    day = table.date.dt.day_of_year - 1 - 37 * pd.factorize(table.station, sort=True)[0] % 335
    hidden = day.between(0, 29)
    result = timed_grid(table[~hidden], value="pm10", crs=32632)
    score("hidden for 30 days", gs.predict(result, table[hidden], time="date"), table.pm10)


@main.command()
@click.option("--resolution", default=1.0)
@click.pass_obj
def ghcn(folder, resolution):
    """Hide a tenth of the stations in 1910, and another tenth throughout."""
    table = pd.read_csv(
        folder / "ghcn_1909-1910.csv", parse_dates=["date"], na_values={"elevation": 9999}
    )
    station = pd.factorize(table.station, sort=True)[0]
    tenth = np.random.default_rng(0).permutation(station.max() + 1)[station] % 10
    late = table.date.dt.year == 1910
    given = table[~(late & (tenth == 0)) & (tenth != 1)]
    known = table.station.isin(given.station)
    tests = {
        "hidden in 1910": table[late & (tenth == 0)],
        "never seen": table[late & ~known & table.elevation.notna()],
    }
    options = {"value": "temperature", "resolution": resolution, "bounds": (-180, -90, 180, 90)}
    for label, covariates in (("over time", None), ("with elevation", "elevation")):
        result = timed_grid(given, covariates=covariates, **options)
        for name, test in tests.items():
            score(f"{label}, {name}", gs.predict(result, test, time="date"), table.temperature)
    months = {
        date: gs.grid(rows, **options) for date, rows in given.groupby("date") if date.year == 1910
    }
    for name, test in tests.items():
        parts = [gs.predict(months[date], rows) for date, rows in test.groupby("date")]
        score(f"each month, {name}", pd.concat(parts), table.temperature)


if __name__ == "__main__":
    main()
