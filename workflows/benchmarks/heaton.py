"""Fit and predict on the satellite data of the Heaton competition, beside GPBoost and GDAL.

python workflows/benchmarks/heaton.py DATA_FOLDER [--no-peers]
"""

import argparse
import statistics
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import gmrfscale as gs
from gmrfscale.inference.validation.tally import averages, pixel_scores

SCORES = ("mae", "rmse", "crps", "interval_score", "coverage")
# What the competition's own code gives for its predictive-process entry.
PUBLISHED = {"mae": 2.145, "rmse": 2.644, "crps": 1.552, "interval_score": 15.51}
_WARM_UP = np.s_[:80, 60:180]


def load(folder, name):
    return gs.open_raster(Path(folder) / "heaton" / f"satellite_{name}.tif").load()


def scores(train, truth, mean, variance=None):
    """Score the test pixels. A method with no variance has only the first two scores."""
    test = np.isnan(train) & np.isfinite(truth)
    spread = np.zeros(mean.shape) if variance is None else variance
    terms, _ = pixel_scores(*(array[test].astype(float) for array in (truth, mean, spread)))
    found = averages(terms.sum(axis=1))
    return {name: float(found[name]) for name in SCORES[: 2 if variance is None else None]}


def check_scorer(folder):
    """Return the scores of the published prediction, or stop if they are not the published ones."""
    train, truth = (load(folder, name).values for name in ("train", "truth"))
    mean, sd = load(folder, "predproc_prediction").values
    found = scores(train, truth, mean, sd**2)
    if any(abs(found[name] / value - 1) > 5e-4 for name, value in PUBLISHED.items()):
        raise SystemExit(f"The scorer gives {found}, and should give {PUBLISHED}.")
    return found


def ours(train):
    result = gs.fill(train)
    return result.posterior_mean.values, result.posterior_variance.values


def gpboost(train):
    """Vecchia's approximation with 20 neighbours: exponential covariance, nugget, linear trend."""
    from gpboost import GPModel

    values = train.values.astype(float)
    seen = np.isfinite(values)
    places = np.moveaxis(np.indices(values.shape), 0, -1) / max(values.shape)
    design = np.concatenate([np.ones((*values.shape, 1)), places], axis=-1)
    model = GPModel(
        gp_coords=places[seen], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=values[seen], X=design[seen])
    found = model.predict(gp_coords_pred=places[~seen], X_pred=design[~seen], predict_var=True)
    variance = np.zeros(values.shape)
    values[~seen], variance[~seen] = found["mu"], found["var"]
    return values, variance


def gdal(train):
    from rasterio.fill import fillnodata

    values = train.values.astype(np.float32)
    return fillnodata(values, np.isfinite(values), max_search_distance=max(values.shape)), None


def compare(folder, peers=True, repeats=3):
    """Return each method's name, wall-clock seconds and scores.

    The seconds are a median after a small warm-up. GPBoost, if it is installed, runs once, on as
    many threads as OMP_NUM_THREADS allows.
    """
    check_scorer(folder)
    train, truth = load(folder, "train"), load(folder, "truth").values
    methods = [("gmrfscale", ours, repeats), *([("GDAL fillnodata", gdal, repeats)] * peers)]
    if peers and find_spec("gpboost"):
        methods.append(("GPBoost Vecchia", gpboost, 1))
    rows = []
    for name, method, runs in methods:
        if runs > 1:
            method(train[_WARM_UP])
        seconds = []
        for _ in range(runs):
            started = time.perf_counter()
            prediction = method(train)
            seconds.append(time.perf_counter() - started)
        found = scores(train.values, truth, *prediction)
        rows.append({"method": name, "seconds": statistics.median(seconds), **found})
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="the folder of public rasters")
    parser.add_argument("--no-peers", action="store_true", help="run gmrfscale alone")
    arguments = parser.parse_args()
    print("| method | seconds | MAE | RMSE | CRPS | interval score | coverage |")
    print("|---" * 7 + "|")
    for row in compare(arguments.folder, peers=not arguments.no_peers):
        cells = " | ".join(f"{row[name]:.3f}" if name in row else "" for name in SCORES)
        print(f"| {row['method']} | {row['seconds']:.2f} | {cells} |")


if __name__ == "__main__":
    main()
