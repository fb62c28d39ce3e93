"""Map the crops of the Indian Pines scene, which ships with the tensorly package.

\b
    python workflows/land_cover.py results/

It draws training pixels from the known labels, maps the scene with `segment`, passes a random
forest's probabilities through `regularize`, and scores both on the other labelled pixels. FOLDER
gets both maps and their pictures, the classifier and the class areas.

The AVIRIS scene and its labels are by Baumgardner, Biehl and Landgrebe (Purdue), CC BY 3.0.
"""

import json
from pathlib import Path

import click
import numpy as np
import xarray as xr
from sklearn.ensemble import RandomForestClassifier

import gmrfscale as gs

NAMES = (
    *("alfalfa", "corn, no till", "corn, minimum till", "corn", "pasture", "grass and trees"),
    *("mown pasture", "windrowed hay", "oats", "soybean, no till", "soybean, minimum till"),
    *("soybean, clean", "wheat", "woods", "buildings and drives", "stone and steel towers"),
)


def load() -> tuple[xr.DataArray, xr.DataArray]:
    """Return the 200 bands, and the labelled classes with NaN elsewhere."""
    try:
        from tensorly.datasets import load_indian_pines
    except ModuleNotFoundError:
        raise click.ClickException("The scene comes with tensorly: pip install tensorly.") from None
    data = load_indian_pines()
    legend = {"flag_values": np.arange(1, len(NAMES) + 1), "class_names": json.dumps(NAMES)}
    codes = np.where(data.ticks[0] > 0, data.ticks[0], np.nan)
    scene = xr.DataArray(data.tensor.astype(np.float32), dims=("y", "x", "band"))
    return scene, xr.DataArray(codes, dims=("y", "x"), attrs=legend)


def draw_training(labels: xr.DataArray, count: int, seed: int) -> np.ndarray:
    """Mark `count` random pixels of each class, but at most half of it."""
    random, chosen = np.random.default_rng(seed), np.zeros(labels.shape, bool)
    for code in labels.attrs["flag_values"]:
        pixels = random.permutation(np.flatnonzero(labels == code))
        chosen.flat[pixels[: min(count, len(pixels) // 2)]] = True
    return chosen


def forest_probabilities(scene: xr.DataArray, training: xr.DataArray, seed: int) -> xr.DataArray:
    known = training.notnull().values
    forest = RandomForestClassifier(random_state=seed)
    forest.fit(scene.values[known], training.values[known].astype(int))
    values = forest.predict_proba(scene.values.reshape(known.size, -1)).reshape(*known.shape, -1)
    names = [NAMES[code - 1] for code in forest.classes_]
    return xr.DataArray(values, {"class": names}, ("y", "x", "class"))


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--pixels", type=click.IntRange(2), default=50, help="Training pixels a class.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--overwrite", is_flag=True, help="Write into a folder that is not empty.")
def main(folder: Path, pixels: int, seed: int, overwrite: bool) -> None:
    if not overwrite and any(folder.glob("*")):
        raise click.ClickException(f"{folder} is not empty. Choose another, or add --overwrite.")
    scene, labels = load()
    folder.mkdir(parents=True, exist_ok=True)
    chosen = draw_training(labels, pixels, seed)
    training, test = (labels.copy(data=np.where(m, labels, np.nan)) for m in (chosen, ~chosen))
    forest = forest_probabilities(scene, training, seed)
    maps = {
        "segment-per-pixel": gs.segment(scene, training=training, reference=test, beta=0),
        "segment": gs.segment(scene, training=training, reference=test, seed=seed),
        "forest-per-pixel": gs.regularize(forest, reference=test, beta=0),
        "forest": gs.regularize(forest, training=training, reference=test, edges=scene, seed=seed),
    }
    for name, result in maps.items():
        click.echo(f"{name:<20}{result.attrs['overall_accuracy']:.1%}")
    (folder / "classifier.json").write_text(maps["segment"].attrs.pop("model"))
    for name in ("segment", "forest"):
        gs.save(maps[name], folder / f"{name}.tif", overwrite=overwrite)
        maps[name].gmrf.plot().savefig(folder / f"{name}.png")
    maps["segment"][["class_pixels", "users_accuracy"]].to_dataframe().to_csv(folder / "areas.csv")


if __name__ == "__main__":
    main()
