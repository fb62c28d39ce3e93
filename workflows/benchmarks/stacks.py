"""Fill public stacks with no options, and score the hidden pixels.

\b
    python workflows/benchmarks/stacks.py FOLDER
    python workflows/benchmarks/stacks.py FOLDER august slovenia --whole-dates

FOLDER holds stacks/ and slovenia_s2/. With --whole-dates, each date but the first and the last is
hidden in turn, and the fill is compared with a straight line in time.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd
import xarray as xr


class Trial(NamedTuple):
    """A stack, and the truth at the pixels that are hidden from it."""

    given: xr.DataArray
    truth: np.ndarray
    domain: xr.DataArray | None = None


def _hiding(stack: xr.DataArray, hidden: np.ndarray, domain=None) -> Trial:
    hidden = np.broadcast_to(hidden, stack.shape)
    return Trial(stack.where(~hidden), np.where(hidden, stack, np.nan), domain)


def _masks(path: Path) -> np.ndarray:
    return xr.load_dataset(path).hidden.values > 0


def august(folder: Path) -> Iterator[Trial]:
    given, truth = (
        xr.load_dataset(folder / f"stacks/modis_august_{part}.nc").lst
        for part in ("train", "truth")
    )
    yield Trial(given, truth.values)


def madrid(folder: Path) -> Iterator[Trial]:
    stack = xr.load_dataset(folder / "stacks/modis_madrid.nc").lst
    date = (stack.time.dt.strftime("%F") == "2019-09-03").values
    for mask in _masks(folder / "stacks/modis_madrid_hidden.nc"):
        yield _hiding(stack, date[:, None, None] & mask)


def slovenia(folder: Path) -> Iterator[Trial]:
    import gmrfscale as gs

    stack = gs.open_raster(folder / "slovenia_s2/ndvi.tif").load()
    cloud = gs.open_raster(folder / "slovenia_s2/cloudmask.tif").values > 0
    kept = cloud.mean(axis=(1, 2)) < 0.9
    stack = stack.where(~cloud).rename(band_date="time").swap_dims(band="time")
    yield _hiding(stack[kept], _masks(folder / "stacks/slovenia_hidden.nc")[kept])


def cbers(folder: Path) -> Iterator[Trial]:
    import gmrfscale as gs

    stack = gs.open_raster(folder / "stacks/cbers", variable="B13,B14,B15,B16", mask=False)
    yield _hiding(stack.load(), _masks(folder / "stacks/cbers_hidden.nc")[:, None])


def alboran(folder: Path) -> Iterator[Trial]:
    data = xr.load_dataset(folder / "stacks/sst_alboran.nc")
    hidden = np.zeros(data.SST.shape, bool)
    hidden[:3] = data.SST.isnull().values[:-4:-1]
    yield _hiding(data.SST, hidden, data.mask > 0)


STACKS = {each.__name__: each for each in (august, madrid, slovenia, cbers, alboran)}


def scores(mean: np.ndarray, variance: np.ndarray | None, truth: np.ndarray) -> dict[str, float]:
    scored = np.isfinite(truth) & np.isfinite(mean)
    errors = (mean - truth)[scored]
    found = {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.abs(errors).mean()}
    if variance is not None:
        found["coverage"] = np.mean(np.abs(errors) < 1.96 * np.sqrt(variance[scored]))
    return found | {"unfilled": np.isfinite(truth).sum() - scored.sum()}


def _ours(trial: Trial, **options) -> tuple[np.ndarray, np.ndarray]:
    import gmrfscale as gs

    result = gs.fill(trial.given, domain=trial.domain, **options)
    return result.posterior_mean.values, result.posterior_variance.values


def _dineof(trial: Trial) -> tuple[np.ndarray, None]:
    from pydineof import run_2D

    given = trial.given.rename(dict(zip(trial.given.dims[1:], ("lat", "lon"), strict=True)))
    return run_2D(given, nev=12, ncv=20, seed=0).values, None


def print_timing(folder: str, method: str, repeats: str) -> None:
    """Print, as the last line, the scores and the time of one entrant on the August stack."""
    trial, times = next(august(Path(folder))), []
    run = {"default": _ours, "alone": partial(_ours, joint=False), "dineof": _dineof}[method]
    # The first run loads the compiled kernels.
    for _ in range(1 + int(repeats)):
        started = time.perf_counter()
        answer = run(trial)
        times.append(time.perf_counter() - started)
    found = scores(*answer, trial.truth) | {"seconds": np.median(times[1:])}
    print(json.dumps({name: float(value) for name, value in found.items()}))


def compare(folder: str, repeats: int, baseline: str | None = None) -> dict[str, dict[str, float]]:
    """Time the August stack, each entrant in its own process.

    With `baseline`, the slices are filled one by one by that checkout's default.
    """
    earlier = {"PYTHONPATH": os.path.abspath(baseline)} if baseline else {}
    entrants = {
        "joint": ("default", {}),
        "slice by slice": ("default" if baseline else "alone", earlier),
        "pyDINEOF": ("dineof", {}),
    }
    code, found = "import stacks, sys; stacks.print_timing(*sys.argv[1:])", {}
    for name, (method, environment) in entrants.items():
        command = [sys.executable, "-c", code, os.path.abspath(folder), method, str(repeats)]
        printed = subprocess.check_output(
            command, cwd=Path(__file__).parent, env=os.environ | environment, text=True
        )
        found[name] = json.loads(printed.splitlines()[-1])
    return found


def whole_dates(trial: Trial) -> pd.DataFrame:
    """Return each inner date's RMSE when it is hidden whole, under the model of the rest."""
    import gmrfscale as gs

    rows = []
    for date in range(1, trial.given.sizes["time"] - 1):
        truth, rest = trial.given[date], trial.given.drop_isel(time=date)
        ours = gs.fill(rest, times=[truth.time.values], domain=trial.domain).isel(time=0)
        line = trial.given.where(trial.given.time != truth.time).interpolate_na("time")[date]
        both = truth.where(line.notnull()).values
        found = scores(ours.posterior_mean.values, ours.posterior_variance.values, both)
        rows.append(found | {"line": scores(line.values, None, both)["rmse"]})
    return pd.DataFrame(rows)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(STACKS)), metavar="[STACK]...")
@click.option("--joint/--no-joint", default=None, help="As for gmrfscale fill.")
@click.option("--whole-dates", "by_date", is_flag=True)
def main(folder: Path, names: tuple[str, ...], joint: bool | None, by_date: bool) -> None:
    warnings.simplefilter("once")
    for name in names or STACKS:
        if by_date:
            table = whole_dates(next(STACKS[name](folder)))
            ours, line = np.sqrt((table[["rmse", "line"]] ** 2).mean())
            click.echo(
                f"{name}: RMSE {ours:.4g} against the line's {line:.4g}; better on "
                f"{(table.rmse < table.line).sum()} of {len(table)} dates; coverage "
                f"{table.coverage.mean():.3f}"
            )
            continue
        trials = STACKS[name](folder)
        found = pd.DataFrame(scores(*_ours(each, joint=joint), each.truth) for each in trials)
        click.echo(f"{name}: " + ", ".join(f"{k} {v:.4g}" for k, v in found.mean().items()))


if __name__ == "__main__":
    main()
