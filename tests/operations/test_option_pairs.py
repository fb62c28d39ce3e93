"""Every verb with every pair of its options: both take effect, or the call is refused at once.

The options come from the signatures. A new keyword needs one line in `SAMPLES`, or in `OWN` if it
means something else in one verb.
"""

import inspect
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import gmrfscale as gs
from gmrfscale.engine.job import Job, use_job
from gmrfscale.fitting import likelihood, linear, parameters, search
from tests.gaussian_support import smooth_field
from tests.linear_support import placed


class Sample(NamedTuple):
    """A value, and the other arguments that it `needs` to mean something.

    `inert` says when, by contract, it leaves the result as it is; None if either may happen.
    """

    value: object
    needs: dict = {}  # noqa: RUF012
    inert: Callable[[dict], bool | None] = lambda given: False


class Either(NamedTuple):
    """A value for a raster, and one for a table."""

    raster: object
    table: object


def raster(values, size=1.0):
    return placed(np.asarray(values, float), size, crs="EPSG:32633")


SHAPE, RNG = (10, 10), np.random.default_rng(0)
ROWS, COLS = np.indices(SHAPE)
# Positive whole numbers serve as measurements, for their logarithm, and as counts.
FULL = 1.0 + RNG.poisson(9 * np.exp(0.6 * smooth_field(SHAPE, length=2) + np.sin(COLS + ROWS / 2)))
RASTER = raster(np.where((abs(ROWS - 4) < 3) & (abs(COLS - 4) < 3), np.nan, FULL))
STACK = raster([RASTER, 2 * RASTER.values.T[::-1]])
AT = RNG.uniform(0.6, 9.4, (2, 14))
TABLE = pd.DataFrame({"x": AT[0], "y": AT[1], "x2": AT[0, ::-1], "y2": AT[1, ::-1]})
TABLE["z"] = np.ceil(np.log(np.flipud(FULL)[tuple(AT[::-1].astype(int))]))
TABLE["w"] = TABLE.z + np.arange(14) % 3
BOXES = [shapely.box(0, 0, 4.6, 10), shapely.box(4.6, 0, 9.7, 10)]
ZONES = geopandas.GeoDataFrame({"name": ["a", "a"]}, geometry=BOXES, crs="EPSG:32633")
LABELS = raster(FULL // 8)
MODEL = gs.Matern(5, 1.0, mean=2)
SHIFTED_CRS = "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=500000.4 +datum=WGS84"

POINTS = {"data": TABLE, "value": "z", "like": RASTER}
OWN_GRID = POINTS | {"like": None, "resolution": 2, "crs": "EPSG:32633"}
SITES = TABLE[["x", "y", "x2", "y2"]].assign(name=list("abcdefghijklmn"))
RECORD = pd.concat(
    SITES.assign(day=f"2020-01-0{n}", z=TABLE.z + RNG.random(14), w=TABLE.w + RNG.random(14))
    for n in range(1, 5)
).reset_index(drop=True)
DATED = POINTS | {"data": RECORD, "x": None, "y": None, "bounds": None}
GIBBS = {"method": "block-gibbs", "sweeps": 32}
SERIES = STACK.rename({STACK.dims[0]: "time"}).assign_coords(time=[0, 2])
JOINT = {"data": SERIES, "model": gs.SpaceTime.separable(gs.TwoScale(1, 4, mean=2), decay=2)}
DRAWS = {"model": MODEL, "size": 3}

RIGHT = COLS >= 5
SCENE = raster(2 * RIGHT + np.random.default_rng(1).normal(size=(2, *SHAPE)))
CHANCES = raster(np.exp([-SCENE[0] / 2, SCENE[0] / 2 - 1]))
TRAINING = raster(np.where((ROWS % 2 == 0) & (COLS != 3), RIGHT, np.nan))
FIELDS = ZONES.assign(**{"class": [0, 1], "other": [1, 0]})
LABELLING = {"beta": 0.5, "sweeps": 24}

# The arguments of each verb's plainest call. `data` is the first.
BASES = {
    "fill": {"data": RASTER, "model": MODEL},
    "fit": {"data": RASTER},
    "grid": POINTS | {"model": MODEL},
    "validate": {"data": RASTER, "model": MODEL},
    "sample": {"data": RASTER, **DRAWS},
    "exceedance": {"data": RASTER, **DRAWS, "threshold": np.geomspace(0.02, 60, 300)},
    "zonal": {"data": RASTER, **DRAWS, "zones": raster(COLS // 5)},
    "segment": {"data": SCENE, "training": TRAINING, **LABELLING},
    "regularize": {"data": CHANCES, **LABELLING},
    "regions": {"data": LABELS},
    "simulate": {"data": MODEL, "shape": SHAPE},
}
# These verbs check their options as `sample` and `fill` do.
SLOW = dict.fromkeys(("exceedance", "zonal", "grid", "sample", "validate", "fit"), pytest.mark.slow)
VERBS = [pytest.param(verb, marks=SLOW.get(verb, ())) for verb in BASES]


def is_table(given):
    return isinstance(given["data"], pd.DataFrame)


def either(given):
    return None


def has_counts(given):
    return given.get("likelihood") is not None


def is_not_joint(given):
    if given["data"] is SERIES and "model" not in given:
        return None
    apart = ["shared_model", "likelihood", "observations", "psf", "integrate", "method"]
    is_joint = given["data"] is SERIES and given["model"] is JOINT["model"]
    return not is_joint or any(given.get(name) not in (None, "halo") for name in apart)


SAMPLES = {
    "model": Sample(gs.TwoScale(2, 9, 1.5, mean=3)),
    "noise": Sample(0.4),
    "units": Sample("km", inert=lambda given: None if given.keys() & {"family", "time"} else False),
    "domain": Sample(raster(ROWS > 1) > 0),
    "variance": Sample(False),
    "trend": Sample("linear"),
    "covariates": Sample(raster(np.sin(ROWS * COLS))),
    "log": Sample(True),
    "observations": Sample(gs.Points(TABLE, "w")),
    "psf": Sample([[1, 4, 1]], {"noise": 0.3}),
    "likelihood": Sample("poisson"),
    "exposure": Sample(Either(raster(1 + ROWS % 3), "w"), {"likelihood": "poisson"}),
    "trials": Sample(400, {"likelihood": "binomial", "trials": 300}),
    "integrate": Sample(True),
    "local": Sample(True, inert=either),
    "limits": Sample((1, None), inert=either),
    "quantiles": Sample((0.1, 0.9)),
    "period": Sample(20),
    "robust": Sample(True, inert=either),
    "max_distance": Sample(1),
    "shared_model": Sample(
        True,
        {"data": STACK, "model": None, "joint": False},
        lambda g: g["data"] is not STACK or bool(g["model"]),
    ),
    "joint": Sample(False, JOINT, is_not_joint),
    "times": Sample([1], JOINT),
    "time": Sample("day", DATED),
    "stations": Sample(
        SITES.assign(x=SITES.x2, x2=SITES.x, y2=SITES.y[::-1].values), DATED | {"time": "day"}
    ),
    "method": Sample("gibbs", {"sweeps": 32, "method": "block-gibbs"}),
    "halo": Sample(2, {"method": "halo", "tile": 5}),
    "sweeps": Sample(40, GIBBS),
    "chains": Sample(2, GIBBS),
    "size": Sample(2),
    "seed": Sample(1),
    "tile": Sample(6, inert=lambda given: given.get("method") not in ("block-gibbs", "halo")),
    "value": Sample("w", POINTS),
    "like": Sample(raster(np.zeros((5, 5)), 2), POINTS),
    "resolution": Sample(1.25, OWN_GRID),
    "bounds": Sample((2, 0, 10, 10), OWN_GRID),
    "x": Sample("x2", POINTS),
    "y": Sample("y2", POINTS),
    "crs": Sample(SHIFTED_CRS, POINTS, lambda given: False if given["like"] is not None else None),
    "interpolation": Sample("nearest", POINTS),
    "family": Sample("intrinsic1"),
    "anisotropy": Sample(False, inert=either),
    "reference": Sample(raster(FULL)),
    "folds": Sample(2, POINTS),
    "threshold": Sample(np.geomspace(0.03, 50, 300)),
    "zones": Sample(raster(ROWS // 4)),
    "zone_column": Sample("name", {"zones": ZONES}),
    "fractional": Sample(True, {"zones": ZONES}),
    "confidence": Sample(raster(ROWS / 10)),
    "neighbours": Sample(8),
    "min_pixels": Sample(4),
    "return_map": Sample(True),
    "shape": Sample((7, 8)),
    "smoothness": Sample(0.5),
}


def scores_ignore_seed(given):
    if has_counts(given):
        return False
    return None if given.get("folds") else is_table(given) or "reference" in given


LABEL_SAMPLES = {
    "training": Sample(TRAINING.where(COLS > 0)),
    "class_column": Sample("other", {"training": FIELDS}),
    "beta": Sample(0.8),
    "smoothing": Sample(0.7),
    "method": Sample("icm"),
    "edges": Sample(raster(np.sin(ROWS * COLS) ** 9)),
    "loss": Sample([[0, 1], [30, 0]]),
    "sweeps": Sample(40, inert=lambda given: None if given.get("method") == "icm" else False),
    "seed": Sample(1, inert=lambda given: None if given.get("method") == "icm" else False),
    "reference": Sample(raster(RIGHT)),
    "probability": Sample(False),
}
UNTRAINED = {"training": None}
CLASSIFIER = Path(__file__).parents[1] / "compatibility/format-1/classifier.json"

OWN = {
    "regularize": LABEL_SAMPLES,
    "segment": LABEL_SAMPLES
    | {
        "classes": Sample(2, UNTRAINED),
        "model": Sample(CLASSIFIER, UNTRAINED | {"data": SCENE[0] + 1}),
        "classifier": Sample("qda"),
        "discriminant": Sample("qda"),
        "priors": Sample([0.8, 0.2]),
        "band_smoothing": Sample(0.8),
    },
    "fill": {
        "seed": Sample(1, inert=lambda g: "gibbs" not in g.get("method", "") and not g.get("size")),
        "size": Sample(2, JOINT),
    },
    "fit": {
        "method": Sample("likelihood", inert=lambda given: is_table(given) or None),
        # Moving all the points, or the grid, matters only where that changes their pixels.
        **{name: SAMPLES[name]._replace(inert=either) for name in ("crs", "bounds")},
        # A model of stations over time does not depend on the grid.
        **{
            name: SAMPLES[name]._replace(inert=lambda g: None if "time" in g else False)
            for name in ("like", "resolution")
        },
        "interpolation": Sample("nearest", POINTS, lambda g: None if has_counts(g) else False),
    },
    "grid": {"times": Sample(["2020-01-06"], DATED | {"time": "day"})},
    "validate": {
        "seed": Sample(1, inert=scores_ignore_seed),
        "joint": Sample(False, JOINT, lambda given: given["data"] is not SERIES),
    },
    "simulate": {"method": Sample("fft"), "sweeps": Sample(3, {"data": gs.Potts(3, 0.5)})},
}


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    """Searches and designs are tested elsewhere. Here they only have to depend on their input."""

    def one_step(costs, start, bounds, **_):
        x = start.clip(*bounds)
        found = np.array(costs([x, *(x + 0.01 * np.eye(x.size))]))
        x = (x - 0.2 * np.tanh(found[1:] - found[0])).clip(*bounds)
        return search.Minimum(x, costs([x])[0], True)

    def two_points(log_density, start, *_):
        points = start + np.array([[-0.2], [0.2]])
        weights = 1 / (1 + np.abs([log_density(x) for x in points]))
        return parameters.Design(start, points, weights / weights.sum(), points, weights, True)

    for module in (likelihood, linear):
        monkeypatch.setattr(module, "minimise", one_step)
    monkeypatch.setattr(parameters, "explore", two_points)
    # Only close thresholds show a small change in a few draws.
    monkeypatch.setattr("gmrfscale.operations.exceedance.MAX_THRESHOLDS", 300)
    with dask.config.set(scheduler="synchronous"):
        yield


def contents(result):
    """Return a result's names and numbers, without the attributes that only echo the options."""
    if isinstance(result, tuple):
        return {f"{n} {k}": v for n, part in enumerate(result) for k, v in contents(part).items()}
    if isinstance(result, xr.DataArray | xr.Dataset):
        variables = xr.Dataset({"": result}) if isinstance(result, xr.DataArray) else result
        scores = {name: 0 for name in result.attrs if "accuracy" in name}
        return scores | {name: array.values for name, array in variables.data_vars.items()}
    if isinstance(result, pd.DataFrame):
        return dict(result.select_dtypes("number").items())
    numbers = [v for v in (result.to_dict() | result.fit).values() if isinstance(v, float)]
    return {type(result).__name__: [*numbers, *getattr(result, "offsets", ())]}


def same(one, other):
    return one.keys() == other.keys() and all(
        np.shape(one[k]) == np.shape(other[k])
        and np.allclose(one[k], other[k], rtol=1e-6, atol=1e-8, equal_nan=True)
        for k in one
    )


class Caller:
    """Calls a verb once for each set of arguments. A refusal gives None."""

    def __init__(self, verb):
        self.verb, self.known, self.late = getattr(gs, verb), {}, []

    def __call__(self, given):
        key = frozenset(
            (k, v if isinstance(v, str | int | float) else id(v)) for k, v in given.items()
        )
        if key not in self.known:
            keywords = {name: value for name, value in given.items() if name != "data"}
            with use_job(job := Job()):
                try:
                    self.known[key] = contents(self.verb(given["data"], **keywords))
                except gs.InputError as error:
                    self.known[key] = None
                    if job.progress.passes:
                        self.late.append(f"{sorted(keywords)} is refused late: {error}")
        return self.known[key]


@pytest.mark.filterwarnings("ignore::gmrfscale.GmrfWarning")
@pytest.mark.parametrize("verb", VERBS)
def test_every_pair_of_options_takes_effect_or_is_refused_before_any_work(verb):
    names = list(inspect.signature(getattr(gs, verb)).parameters)[1:]
    samples, call, faults, worked = SAMPLES | OWN.get(verb, {}), Caller(verb), [], set()
    assert not set(names) - samples.keys(), "Give these keywords a line in SAMPLES."
    for pair in combinations(names, 2):
        needs = sorted((samples[name].needs for name in pair), key=len)
        context = {
            k: v for k, v in (BASES[verb] | needs[0] | needs[1]).items() if k in ("data", *names)
        }
        values = {name: samples[name].value for name in pair}
        values = {
            k: v[is_table(context)] if isinstance(v, Either) else v for k, v in values.items()
        }
        given = context | values
        if (result := call(given)) is None:
            continue
        worked.update(pair)
        for name, other in (pair, pair[::-1]):
            needed = isinstance(values[name], str) and values[name] == context.get(name)
            if not needed and (inert := samples[name].inert(given)) is not None:
                without = call(context | {other: values[other]})
                if inert != (without is not None and same(result, without)):
                    faults.append(f"{name} {'has an' if inert else 'has no'} effect with {other}")
    assert faults + call.late == []
    assert worked == set(names), "These options are refused with every other."
