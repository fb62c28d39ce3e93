"""The local scale and `robust` on real rasters with cloud-shaped holes.

    python workflows/benchmarks/error_bars.py DATA_FOLDER [--seed N] [--robust] [--stacks]

prints the figures of docs/error-bars.md, and exits with 1 if a stated bound is missed. The outliers
are synthetic: 2% of the observed pixels, moved up or down by 4 to 10 sds of the scene.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import cases
from scipy.ndimage import gaussian_filter
from stacks import STACKS

import gmrfscale as gs


def scores(result, truth, values):
    """Return the scores in the gaps, with the coverage of their calmest and roughest fifths."""
    mean, test = result.posterior_mean.values, np.isnan(values) & np.isfinite(truth)
    test &= np.isfinite(mean)
    error, half = np.abs(mean - truth)[test], 1.96 * np.sqrt(result.posterior_variance.values[test])
    found = {
        "rmse": np.sqrt(np.mean(error**2)),
        "interval": np.mean(2 * half + 40 * (error - half).clip(0)),
        "coverage": np.mean(error <= half),
    }
    if truth.ndim > 2:
        return found
    slopes = np.gradient(np.where(np.isfinite(truth), truth, mean))
    order = np.argsort(gaussian_filter(np.square(slopes).sum(axis=0), 8)[test])
    calm, *_, rough = np.array_split((error <= half)[order], 5)
    return found | {"calm": calm.mean(), "rough": rough.mean()}


def timed(truth, values, **options):
    started = time.process_time()
    result = gs.fill(values, **options)
    seconds = time.process_time() - started
    return scores(result, truth, np.asarray(values)) | {"seconds": seconds}


def compare(truth, values, robust=False, **options):
    """Return the default's scores, and their ratios to those of a stationary variance."""
    plain, local = (timed(truth, values, local=local, **options) for local in (False, None))
    row = local | {f"{name} ratio": local[name] / plain[name] for name in ("rmse", "interval")}
    row |= {"seconds before": plain["seconds"]}
    row |= {f"{name} before": plain[name] for name in ("calm", "rough") if name in plain}
    if robust:
        random = np.random.default_rng(0)
        shifts = random.choice([-1, 1], values.shape) * random.uniform(4, 10, values.shape)
        spoilt = values + np.nanstd(values) * shifts * (random.random(values.shape) < 0.02)
        for name, given in (("robust, clean", values), ("robust, spoilt", spoilt)):
            row[name] = timed(truth, given, robust=True, **options)["rmse"] / plain["rmse"]
    return row


def report(rows):
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    print(f"Time: {table['seconds'].sum() / table['seconds before'].sum():.2f} times that before.")
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the folder of public rasters")
    parser.add_argument("--seed", type=int, default=0, help="fixes the holes")
    parser.add_argument("--robust", action="store_true", help="add outliers too")
    parser.add_argument("--stacks", action="store_true", help="score the stacks instead")
    arguments = parser.parse_args()
    folder, robust = arguments.folder, arguments.robust
    if arguments.stacks:
        trials = {name: next(make(folder)) for name, make in STACKS.items()}
        gs.fill(trials["madrid"].given[:8, :40, :40])
        report({k: compare(t.truth, t.given, robust, domain=t.domain) for k, t in trials.items()})
        return 0
    scenes = {n: pair for n, kind, *pair in cases(folder, arguments.seed) if kind == "clouds"}
    gs.fill(scenes["Sentinel-2 NDVI"][1])
    table = report({name: compare(*pair, robust) for name, pair in scenes.items()})
    even, ratio = (table["calm"] <= 0.98) & (table["rough"] >= 0.9), table["interval ratio"].mean()
    print(f"Even coverage in {even.sum()} of {even.size}; mean interval ratio {ratio:.3f}.")
    heaton = (gs.open_raster(folder / f"heaton/satellite_{n}.tif") for n in ("truth", "train"))
    report({"Heaton": compare(*(raster.values for raster in heaton))})
    missed = even.mean() < 0.7 or ratio > 0.92 or table["rmse ratio"].max() > 1.01
    if robust:
        missed |= table["robust, clean"].max() > 1.02 or table["robust, spoilt"].max() > 1.1
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
