import json
import tracemalloc

import dask
import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr

import gmrfscale as gs
from gmrfscale.engine.executors import Inline
from gmrfscale.engine.job import Job, use_job
from gmrfscale.engine.store import FileStore
from tests.label_support import patches, placed, potts_draw, scene, sparse_labels

TRUTH = patches((70, 90), 3)
SCENE, MEANS = scene(TRUTH)
TRAINING = sparse_labels(TRUTH)


def accuracy(result, truth=TRUTH, where=...):
    return np.mean((result.label.values == truth)[where])


def with_gaps(raster, share=0.2):
    return raster.where(np.random.default_rng(1).random(raster.shape) > share)


@pytest.mark.parametrize(
    "options",
    [
        {"classes": 3},
        {"classes": 3, "method": "icm", "neighbours": 8, "edges": True},
        {"classes": 3, "method": "kernel"},
        {"training": TRAINING, "discriminant": "qda", "neighbours": 8, "reference": TRUTH},
        {"training": TRAINING, "sweeps": 12},
    ],
)
def test_tiles_chunks_and_threads_change_no_bit(options):
    options = ({} if "method" in options else {"sweeps": 70}) | options
    raster = with_gaps(SCENE)
    whole = gs.segment(raster, **options)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(gs.segment(raster, tile=17, **options), whole)
    lazy = gs.segment(raster.chunk(band=2, y=31, x=13), tile=48, **options)
    assert lazy.label.chunks is not None
    xr.testing.assert_identical(lazy.compute(), whole)


@pytest.mark.slow
def test_workers_change_no_bit_of_a_raster_that_is_sampled():
    from distributed import Client

    truth = patches((300, 1100), 3)
    raster = scene(truth, bands=2)[0].astype("float32")
    calls = [
        {"classes": 3},
        {"training": np.where(np.arange(1100) < 300, sparse_labels(truth, 0.001), -1)},
    ]
    alone = [gs.segment(raster, sweeps=16, **options) for options in calls]
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=2, **settings):
        for options, expected in zip(calls, alone, strict=True):
            result = gs.segment(raster.chunk(y=170, x=400), sweeps=16, tile=333, **options)
            xr.testing.assert_identical(result.compute(), expected)
            assert accuracy(expected, truth) > 0.94


def test_the_seed_moves_the_chain_but_not_the_classes():
    first, second = (gs.segment(SCENE, classes=3, seed=seed, sweeps=64) for seed in (0, 1))
    assert not first.probability.equals(second.probability)
    assert first.attrs["model"] == second.attrs["model"]


@pytest.mark.parametrize(("beta", "noise"), [(0.4, 1.0), (0.9, 1.0), (0.95, 1.6)])
def test_means_and_beta_are_recovered(beta, noise):
    raster, means = scene(potts_draw((160, 160), 3, beta, sweeps=100), noise=noise)
    result = gs.segment(raster, classes=3, sweeps=32)
    assert result.attrs["beta"] == pytest.approx(beta, abs=0.06)
    np.testing.assert_allclose(result.class_mean, means, atol=0.1 * noise)


def test_streamed_moments_are_those_of_the_pairs_of_bands():
    import pandas as pd

    from gmrfscale.engine.sources import ArraySource
    from gmrfscale.inference.labels.field import Image
    from gmrfscale.inference.labels.patches import Budget, sample_patches

    values = (
        np.random.default_rng(0).normal(1e6, 1, (3, 4, 2500)).cumsum(axis=0) + np.arange(2500) / 500
    )
    values[0, :, :1100] = values[1, 0] = np.nan
    image = Image(ArraySource(values), 3, values.shape[1:])
    counts, _, products = sample_patches(Job(), image, Budget(1000, 0), moments=True)[1]
    np.testing.assert_allclose(products / (counts - 1), pd.DataFrame(values.reshape(3, -1).T).cov())


def test_many_bands_are_reduced_to_components():
    raster = with_gaps(scene(TRUTH, bands=30, noise=3)[0], 0.1)
    result = gs.segment(raster, classes=3, sweeps=64)
    assert np.shape(json.loads(result.attrs["model"])["features"]["components"]) == (10, 30)
    assert accuracy(result) > 0.95
    again = gs.segment(raster, model=result.attrs["model"], sweeps=64, tile=40)
    xr.testing.assert_identical(again, result)


@pytest.mark.parametrize("discriminant", ["lda", "qda"])
def test_ample_training_gives_scikit_learns_probabilities(discriminant):
    from sklearn import discriminant_analysis as peers

    mixing = np.array([[1, 0.6, 0], [0, 1, 0.5], [0.3, 0, 1]])
    values = np.einsum("ij,jyx->iyx", mixing, SCENE.values * (1 + 0.3 * TRUTH))
    kind = {"lda": peers.LinearDiscriminantAnalysis, "qda": peers.QuadraticDiscriminantAnalysis}
    pixels = values.reshape(3, -1).T
    peer = {name: k().fit(pixels, TRUTH.ravel()).predict_proba(pixels) for name, k in kind.items()}
    result = gs.segment(values, training=TRUTH, beta=0, discriminant=discriminant)
    error = np.abs(result.probability.values.reshape(3, -1).T - peer[discriminant])
    # The peers do not shrink, so they differ a little: far less than from each other.
    assert error.mean() < np.abs(peer["lda"] - peer["qda"]).mean() / 5


def test_priors_multiply_the_odds():
    training = placed(TRAINING).assign_attrs(flag_values=[0, 1, 2], flag_meanings="a b c")
    equal, skewed = (
        gs.segment(SCENE, training=training, beta=0, priors=priors).probability
        for priors in ("equal", {"a": 5, 1: 1, "c": 1})
    )
    np.testing.assert_allclose(skewed[0] / skewed[1], 5 * equal[0] / equal[1], rtol=1e-4)


def test_cross_validation_smooths_patches_and_spares_fine_texture():
    patchy = gs.segment(scene(TRUTH, noise=3)[0], training=TRAINING, sweeps=64)
    assert accuracy(patchy) > 0.78 and patchy.attrs["pooling_radius"] > 2
    speckle = np.random.default_rng(5).integers(3, size=TRUTH.shape)
    fine = gs.segment(scene(speckle, noise=0.6)[0], training=sparse_labels(speckle), sweeps=64)
    assert np.argmax(json.loads(fine.attrs["model"])["pooling"]["weights"]) == 0
    assert accuracy(fine, speckle) > 0.9


def test_a_polygon_is_never_split_between_folds():
    from gmrfscale.solvers.tuning import assign_folds, spatial_groups

    corners = [(r, c) for r in range(0, 200, 23) for c in range(0, 200, 29)]
    places = np.vstack([np.argwhere(np.ones((9, 9))) + corner for corner in corners])
    labels = np.repeat(np.arange(len(corners)) % 3, 81)
    folds = assign_folds(spatial_groups(places, labels), labels)
    assert not np.ptp(folds.reshape(-1, 81), axis=1).any()
    assert len(set(zip(folds, labels, strict=True))) == 15


@pytest.mark.parametrize("source", [{"classes": 3}, {"training": TRAINING, "discriminant": "qda"}])
def test_constant_empty_and_repeated_bands_do_no_harm(source):
    extra = [np.full(TRUTH.shape, 0.1), np.full(TRUTH.shape, np.nan)]
    plain = gs.segment(SCENE.values, sweeps=64, **source)
    padded = gs.segment(np.stack([*extra, *SCENE.values]), sweeps=64, **source)
    np.testing.assert_allclose(padded.probability, plain.probability, atol=1e-3)
    assert accuracy(gs.segment(SCENE.values[[0, 1, 2, 2]], sweeps=64, **source)) > 0.93


@pytest.mark.parametrize("discriminant", ["lda", "qda"])
@pytest.mark.parametrize("counts", [(1, 3, 60), (1, 1, 1), (2, 2, 2)])
def test_classes_with_fewer_pixels_than_bands(discriminant, counts):
    training = np.full(TRUTH.shape, -1)
    for k, count in enumerate(counts):
        training.flat[np.random.default_rng(k).choice(np.flatnonzero(k == TRUTH), count)] = k
    options = {"discriminant": discriminant, "priors": "equal", "beta": 1, "sweeps": 32}
    assert accuracy(gs.segment(scene(TRUTH, bands=20)[0], training=training, **options)) > 0.9


@pytest.mark.parametrize("source", [{"classes": 3}, {"training": TRAINING}])
def test_no_pixel_needs_all_its_bands(source):
    values = SCENE.values.copy()
    for band in range(3):
        values[band, :, 30 * band : 30 * band + 30] = np.nan
    values[:, :5] = np.nan
    result = gs.segment(values, sweeps=64, **source)
    assert (result.label[:5] == 255).all() and accuracy(result, where=np.s_[5:]) > 0.9


def test_noiseless_classes_and_a_dataset_of_bands():
    bands = xr.Dataset({"red": placed(10.0 * TRUTH), "nir": placed(1.0 * (TRUTH == 1))})
    assert accuracy(gs.segment(bands, training=TRAINING, beta=1, sweeps=8)) == 1
    assert accuracy(gs.segment(bands.red, classes=3, sweeps=8)) == 1


def points(column="class"):
    rows, cols = np.nonzero(~np.isnan(TRAINING))
    places = geopandas.points_from_xy(SCENE.x[cols], SCENE.y[rows], crs=32633)
    names = np.array(["bog", "forêt", "town centre"])[TRUTH[rows, cols]]
    return geopandas.GeoDataFrame({column: names, "area": rows}, geometry=places)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
@pytest.mark.parametrize("polygons", [False, True])
def test_vectors_in_another_crs_train_as_the_raster_does(tmp_path, suffix, polygons):
    frame = points()
    frame.geometry = frame.buffer(3) if polygons else frame.geometry
    frame.to_crs(4326).to_file(path := tmp_path / f"training.{suffix}")
    result = gs.segment(SCENE, training=path, beta=0)
    np.testing.assert_array_equal(
        result.probability, gs.segment(SCENE, training=TRAINING, beta=0).probability
    )
    assert result.class_name.values.tolist() == ["bog", "forêt", "town centre"]


def test_codes_and_names_are_both_kept():
    frame = points("cover")
    frame["code"] = frame.cover.map({"bog": 411, "forêt": 0, "town centre": 111})
    result = gs.segment(SCENE, training=frame, class_column="cover", beta=1, sweeps=32)
    assert result.class_name.sel({"class": 411}) == "bog"
    assert accuracy(result, np.take([411, 0, 111], TRUTH)) > 0.93


def test_a_reference_is_matched_by_name_and_leaves_out_training_pixels():
    frame = points()
    reference = frame[frame["class"] != "bog"]
    result = gs.segment(SCENE, training=frame[::2], reference=reference, beta=1, sweeps=32)
    assert result.attrs["reference_pixels"] == np.count_nonzero(reference.index % 2)
    assert result.attrs["overall_accuracy"] > 0.9
    with pytest.warns(gs.GmrfWarning, match="too hopeful"):
        gs.segment(SCENE, training=frame, reference=frame, beta=0)
    clusters = gs.segment(SCENE, classes=3, reference=10 - TRUTH, sweeps=32)
    assert clusters.attrs["overall_accuracy"] == pytest.approx(accuracy(clusters))


def test_doubtful_training_data_draw_a_warning():
    with pytest.warns(gs.GmrfWarning, match="taken as a class"):
        gs.segment(SCENE, training=np.nan_to_num(TRAINING + 1), beta=0)
    with pytest.warns(gs.GmrfWarning, match="belongs to bog"):
        gs.segment(SCENE, training=points(), domain=TRUTH > 0, beta=0)


def test_a_saved_classifier_maps_another_scene(tmp_path):
    first = gs.segment(SCENE, training=TRAINING, sweeps=64, neighbours=8, edges=True)
    (path := tmp_path / "model.json").write_text(first.attrs["model"])
    xr.testing.assert_identical(gs.segment(SCENE, model=path, sweeps=64), first)
    other = patches((50, 50), 3, seed=9)
    assert accuracy(gs.segment(scene(other)[0], model=gs.load_model(path), sweeps=64), other) > 0.92
    with pytest.raises(gs.InputError, match="fitted to 3 bands"):
        gs.segment(SCENE[:2], model=path)


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        (None, "format_version", 2),
        (None, "format_version", 3),
        (None, "beta", "high"),
        (None, "features", []),
        (None, "fit", 3),
        ("features", "used", [0, 1, 7]),
        ("features", "scale", [1, 0, 1]),
        ("legend", "codes", [0, 0, 1]),
        ("legend", "colors", ["red", "green", "blue"]),
        ("gaussians", "means", [[1, 2], [3]]),
        ("gaussians", "covariances", [(-np.eye(3)).tolist()]),
    ],
)
def test_a_damaged_classifier_is_refused(part, key, value):
    form = json.loads(gs.segment(SCENE, training=TRAINING, beta=0).attrs["model"])
    (form[part] if part else form)[key] = value
    with pytest.raises(gs.InputError):
        gs.segment(SCENE, model=json.dumps(form))


FAR = geopandas.GeoDataFrame({"class": [1, 2]}, geometry=[shapely.box(0, 0, 1, 1)] * 2, crs=4326)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"classes": 2, "training": TRAINING}, "exactly one"),
        ({"classes": 1}, "from 2 to 255"),
        ({"classes": 2, "priors": "equal"}, "need training"),
        ({"classes": 2, "raster": np.ones((9, 9))}, "constant"),
        ({"classes": 4, "raster": TRUTH}, "only 3 different"),
        ({"classes": 2, "raster": np.full((9, 9), np.nan)}, "no data"),
        ({"training": FAR}, "overlaps the raster"),
        ({"training": TRAINING * np.nan}, "labels no pixel"),
        ({"training": TRAINING * 0}, "at least 2"),
        ({"training": TRAINING / 2}, "whole numbers"),
        ({"training": np.arange(TRUTH.size).reshape(TRUTH.shape)}, "more than 255"),
        ({"training": points("crop")}, "crop, area"),
        ({"training": TRAINING, "priors": [1, 2]}, "one number for each"),
        (
            {
                "training": points(),
                "beta": 0,
                "reference": points()
                .set_geometry(points().translate(10, 0))
                .replace({"class": {"bog": "a", "forêt": "b", "town centre": "c"}}),
            },
            "none in",
        ),
        ({"classes": 2, "classifier": "forest"}, "need training"),
        ({"training": TRAINING, "classifier": "svm"}, "'forest'"),
        ({"training": TRAINING, "classifier": dict}, "instance of a scikit-learn"),
        ({"training": TRAINING, "classifier": "lda", "discriminant": "lda"}, "one of them"),
        ({"model": gs.Matern(3)}, "must be a classifier"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.segment(**{"raster": SCENE, **options})


@pytest.mark.parametrize(
    ("bands", "classes", "gaps", "options"),
    [
        (4, 6, 0, {"beta": 1}),
        (3, 24, 0, {"beta": 1, "smoothing": 1, "loss": 1 - np.eye(24), "sweeps": 100}),
        (4, 3, 0, {"beta": 1, "edges": True, "neighbours": 8}),
        (30, 3, 0.01, {"beta": 1}),
        (4, 6, 0.01, {}),
    ],
)
@pytest.mark.slow
def test_the_plan_bounds_a_tasks_memory(tmp_path, bands, classes, gaps, options):
    truth = np.indices((512, 512)).sum(axis=0) // 5 % classes
    raster = with_gaps(scene(truth, bands)[0].astype("float32"), gaps)
    training = truth[:64, :64] if options else sparse_labels(truth[:64, :64])
    first = gs.segment(raster[:, :64, :64], training=training, beta=0 if options else None)
    model = first.attrs["model"]
    gs.segment(raster[:, :64, :64], model=model, **options)
    plans, peaks = [], []

    class Measuring(Inline):
        def run(self, label, tasks):
            for task in tasks:
                tracemalloc.start()
                result = task()
                peaks.append(
                    tracemalloc.get_traced_memory()[1] * label.startswith(("sweep", "weights"))
                )
                tracemalloc.stop()
                yield result

    with use_job(Job(FileStore(str(tmp_path)), Measuring(), on_plan=plans.append)):
        gs.segment(raster, model=model, tile=170, **options)
    assert max(peaks) <= plans[-1].task_bytes <= 2 * max(peaks)
