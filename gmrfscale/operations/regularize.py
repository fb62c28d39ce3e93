"""The spatial step on any classifier's probabilities."""

from functools import partial

import xarray as xr

from gmrfscale.aliases import MaskLike, MatrixLike, RasterLike
from gmrfscale.engine.job import start_job
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.field import ClassLikelihood, Image
from gmrfscale.inference.labels.labelling import ASSUMED_CLASSES, plan_tiles
from gmrfscale.inference.labels.probabilities import (
    LabelMap,
    Probabilities,
    label_map_legend,
    read_probabilities,
)
from gmrfscale.inference.labels.regularization import Regularization
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.spatial import SpatialStep
from gmrfscale.inference.labels.truth import check_column, read_truth
from gmrfscale.operations.label_maps import Mapping


def regularize(
    probabilities: RasterLike,
    *,
    training: MaskLike | None = None,
    beta: float | None = None,
    smoothing: float | None = None,
    method: str = "gibbs",
    neighbours: int = 4,
    edges: bool | RasterLike = False,
    loss: MatrixLike | None = None,
    sweeps: int | None = None,
    domain: MaskLike | None = None,
    reference: MaskLike | None = None,
    class_column: str | None = None,
    probability: bool = True,
    seed: int = 0,
    tile: int | None = None,
) -> xr.Dataset:
    """Turn a classifier's per-pixel probabilities, or its labels, into a map, with a Potts prior.

    The posterior is proportional to exp(beta * equal neighbouring pairs) times the product of the
    pixels' weights. It is one field over the whole raster, whatever the tiling. The weights are the
    probabilities, pooled over neighbourhoods if neighbours err together and no beta is given.

    Parameters
    ----------
    probabilities
        A DataArray, an array or a path, with one slice for each class, on any scale. The class
        dimension may come anywhere; its coordinate gives the codes, or the names. 0/1 votes, or one
        band of class codes, are taken as noisy labels with an estimated `error_rate`.
    training
        Known labels, as for `segment`, on which to choose the pooling and beta and to calibrate the
        probabilities. Scattered pixels may be those that the classifier was trained on.
    beta
        The reward for a pair of neighbours in one class, from 0 to 10. By default it is chosen from
        the data.
    smoothing
        The sd, in pixels, of a Gaussian kernel that averages the probabilities first. It replaces
        the pooling. With no training data, the kernel method chooses it.
    method
        "gibbs" for marginal probabilities and their mode, "icm" for a local maximum of the
        posterior, or "kernel" for the largest smoothed probability.
    neighbours
        4 or 8.
    edges
        An image. Bonds are weaker across its strong edges.
    loss
        ``loss[i][j]`` is the cost of deciding on class j when i is true; or a CSV file of that.
    sweeps
        The length of the chain: 32 after pooling, and otherwise 24 for ICM and from 64 to 4096, the
        most on small rasters, for Gibbs, which discards the first quarter.
    domain
        The pixels to label: a boolean raster, polygons or "footprint". Those without data take
        after their neighbours. By default, the pixels with data.
    reference
        A label raster, polygons or points to score the map against, and to correct its areas.
    class_column
        The column of the polygons or points that holds their classes.
    probability
        Whether to keep the probability of every class.
    seed
        The chain's seed. It fixes the result bit for bit.
    tile
        Pixels a side of one task. It changes the speed and the memory, not the answer.

    Returns
    -------
    xarray.Dataset
        `label`, `confidence` and `probability`, Dask-backed if the input is, and `class_pixels`
        and `class_area`. With a reference: `confusion`, `producers_accuracy`, `users_accuracy`,
        and `adjusted_area` with its `_sd`, `_lower` and `_upper`. The attributes hold the settings,
        the source of any `calibration`, the share of pixels that are `unsettled`, and any
        `overall_accuracy`.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> water = np.array([[0.9, 0.8, 0.4, 0.8, 0.1, 0.1]])
    >>> gs.regularize(np.stack([1 - water, water]), beta=1).label.values
    array([[1, 1, 1, 1, 0, 0]], dtype=uint8)
    """
    settings = Settings(method, beta, smoothing, neighbours, sweeps, seed, probability, loss)
    raster, legend = read_probabilities(probabilities)
    if legend is not None:
        settings.check_loss(len(legend))
    if edges is True:
        raise InputError("Probabilities do not show the edges. Give the image as edges.")
    check_column(class_column, training, reference)
    known, truth = (
        None if labels is None else read_truth(labels, raster.grid, class_column, what)
        for labels, what in ((training, "The training data"), (reference, "The reference"))
    )
    job = start_job("regularize", lazy=raster.lazy)
    pooled = beta is None or known is not None
    plan = partial(
        plan_tiles,
        job,
        raster,
        settings=settings,
        tile=tile,
        edges=edges is not False,
        pooled=pooled,
    )
    size = plan(len(legend) if legend else ASSUMED_CLASSES)
    image, dim = Image.stage(job, raster, domain, edges), None
    likelihood: ClassLikelihood = Probabilities(zero_is_nodata=0 in raster.packing.codes)
    if legend is None:
        legend = label_map_legend(job, image, raster)
        likelihood = LabelMap(legend.codes)
        settings.check_loss(len(legend))
        size = plan(len(legend)) if len(legend) > ASSUMED_CLASSES else size
    else:
        dim = raster.slice_dims[raster.slice_shape.index(len(legend))]
    codes = None if known is None else job.stage("training", known.codes)
    problem = Regularization(job, image, likelihood, legend, settings)
    record = job.once("settings", lambda: problem.choose(known, codes).to_record())
    step = SpatialStep.from_record(record)
    likelihood = problem.final_likelihood(step)
    mapping = Mapping(job, raster, image, likelihood, legend, size, dim, training=codes)
    return mapping.run("regularize", settings, step, truth)
