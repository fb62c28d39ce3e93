"""Score `segment` and `regularize` against LDA and a random forest with window filters.

\b
    python workflows/benchmarks/labels.py DATA
    python workflows/benchmarks/labels.py DATA --scene Carolina --draws 2 --cache /tmp/rivals

DATA is the folder of public rasters that the tests use. Every map is scored on the labelled pixels
that it was not trained on. The rivals are scikit-learn's shrunk LDA and its forest of 200 trees,
each alone, with a majority vote and with a mean of the probabilities over 5, 9 and 15 pixels. The
best of them is picked by its mean accuracy on the test pixels. `regularize` gets the forest's
probabilities. ECE is the expected calibration error of `segment`, in 10 bins.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import uniform_filter
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier

import gmrfscale as gs

SCENES = {
    "Indian Pines": "indian_pines",
    "Carolina": "carolina",
    "Landsat 5": "rstoolbox_landsat5",
    "Sentinel-2": "rstoolbox_sentinel2",
    "Slovenia": "slovenia_s2",
}
WINDOWS = (5, 9, 15)


@dataclass(frozen=True)
class Case:
    """A scene, its labels, and one choice of training pixels."""

    name: str
    split: str
    number: int
    scene: xr.DataArray
    labels: np.ndarray
    training: np.ndarray

    @property
    def test(self) -> np.ndarray:
        return np.isnan(self.training) & ~np.isnan(self.labels)

    def accuracy(self, mapped: np.ndarray) -> float:
        return 100 * float(np.mean((mapped == self.labels)[self.test]))


def _draw(units: np.ndarray, labels: np.ndarray, most: int, seed: int) -> np.ndarray:
    """Keep the labels of half of each class's units (pixels or polygons), but at most `most`."""
    random, chosen = np.random.default_rng(seed), []
    for code in np.unique(labels[~np.isnan(labels)]):
        own = random.permutation(np.unique(units[labels == code]))
        chosen.extend(own[: min(most, len(own) // 2)])
    return np.where(np.isin(units, chosen), labels, np.nan)


def cases(data: Path, name: str, seeds: Sequence[int]) -> Iterator[Case]:
    """Yield the random splits of a scene, one for each seed, and its fixed splits."""
    folder = data / SCENES[name]

    def read(file: str) -> np.ndarray:
        return gs.open_raster(folder / f"{file}.tif").values

    if (clouds := folder / "cloudmask.tif").exists():
        scene = gs.open_raster(folder / "ndvi.tif", mask=clouds).load()
    else:
        scene = gs.open_raster(folder / "scene.tif").load()
    labels = read("labels")
    pixels = np.arange(labels.size).reshape(labels.shape)
    splits = {"50 pixels a class": {seed: _draw(pixels, labels, 50, seed) for seed in seeds}}
    for path in sorted(folder.glob("training*.tif")):
        splits[path.name] = {0: read(path.stem)}
    if (folder / "polygon_id.tif").exists():
        ids = read("polygon_id")
        splits["half of the polygons"] = {s: _draw(ids, labels, ids.size, s) for s in seeds}
        splits["odd or even polygons"] = {n: np.where(ids % 2 == n, labels, np.nan) for n in (0, 1)}
    if clouds.exists():
        east = pixels % labels.shape[1] >= labels.shape[1] // 2
        splits["west or east half"] = {n: np.where(east == n, labels, np.nan) for n in (0, 1)}
    for split, trainings in splits.items():
        for number, training in trainings.items():
            yield Case(name, split, number, scene, labels, training)


def rival_probabilities(case: Case, cache: Path | None = None) -> dict[str, np.ndarray]:
    """Return the `codes`, and the probabilities by `LDA` and `forest`. Gaps get a band's mean."""
    path = cache and cache / f"{case.name} {case.split} {case.number}.npz"
    if path and path.exists():
        return dict(np.load(path))
    values = case.scene.values
    inside = ~np.isnan(values).all(axis=0)
    table = pd.DataFrame(values[:, inside].T).dropna(axis=1, how="all")
    pixels, known = table.fillna(table.mean()).to_numpy(), case.training[inside]
    taught = ~np.isnan(known)
    found = {"codes": np.unique(known[taught]).astype(int)}
    for name, rival in {
        "LDA": LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
        "forest": RandomForestClassifier(200, random_state=0),
    }.items():
        found[name] = np.full((len(found["codes"]), *inside.shape), np.nan, np.float32)
        found[name][:, inside] = rival.fit(pixels[taught], known[taught]).predict_proba(pixels).T
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, allow_pickle=False, **found)
    return found


def filter_accuracies(case: Case, rivals: dict[str, np.ndarray]) -> dict[str, float]:
    """Return the accuracy of each rival with each filter."""
    scores = {}
    for name in ("LDA", "forest"):
        chances = np.nan_to_num(rivals[name])
        votes = (chances.argmax(axis=0) == np.arange(len(chances))[:, None, None]) * chances.any(0)
        maps = {"alone": chances}
        for size in WINDOWS:
            maps[f"vote {size}"] = uniform_filter(1.0 * votes, size, axes=(1, 2))
            maps[f"mean {size}"] = uniform_filter(chances, size, axes=(1, 2))
        for kind, shares in maps.items():
            scores[f"{name}, {kind}"] = case.accuracy(rivals["codes"][shares.argmax(axis=0)])
    return scores


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """Return the mean gap between confidence and accuracy over 10 bins of equal width."""
    bins = np.minimum(confidence * 10, 9).astype(int)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / len(bins))


def measure(case: Case, cache: Path | None = None) -> dict[str, float]:
    """Return the accuracies of the rivals and of our maps, and the calibration error."""
    rivals = rival_probabilities(case, cache)
    forest = xr.DataArray(rivals["forest"], {"class": rivals["codes"]}, ("class", "y", "x"))
    ours = gs.segment(case.scene, training=case.training)
    right = (ours.label.values == case.labels)[case.test]
    trained = gs.regularize(forest, training=case.training)
    return filter_accuracies(case, rivals) | {
        "segment": case.accuracy(ours.label.values),
        "ECE": calibration_error(ours.confidence.values[case.test], right),
        "regularize": case.accuracy(gs.regularize(forest).label.values),
        "with training": case.accuracy(trained.label.values),
    }


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--scene", "names", type=click.Choice(list(SCENES)), multiple=True)
@click.option("--draws", type=click.IntRange(0), default=6, help="The number of random splits.")
@click.option("--cache", type=click.Path(file_okay=False, path_type=Path), help="For the rivals.")
def main(data: Path, names: tuple[str, ...], draws: int, cache: Path | None) -> None:
    click.echo(
        "| scene | training | best rival | `segment` | ECE | best filtered forest | `regularize` "
        f"| with `training` |\n{'|---' * 8}|"
    )
    leads = []
    for name in names or SCENES:
        splits: dict[str, list[dict[str, float]]] = {}
        for case in cases(data, name, range(1, draws + 1)):
            splits.setdefault(case.split, []).append(measure(case, cache))
        for split, rows in splits.items():
            mean = pd.DataFrame(rows).mean()
            rivals = mean.filter(like=", ")
            leads.append(mean["segment"] - rivals.max())
            click.echo(
                f"| {name} | {split} | {rivals.max():.1f} ({rivals.idxmax()}) | "
                f"{mean['segment']:.1f} | {mean['ECE']:.3f} | "
                f"{rivals.filter(like='forest').max():.1f} | {mean['regularize']:.1f} | "
                f"{mean['with training']:.1f} |"
            )
    click.echo(
        f"segment leads by {np.mean(leads):.1f} on average, and by {min(leads):.1f} at least"
    )


if __name__ == "__main__":
    main()
