"""The spatial step on any classifier's probabilities."""

import xarray as xr

from gmrfscale.aliases import MaskLike, MatrixLike, RasterLike
from gmrfscale.engine.job import start_job
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.labelling import plan_tiles
from gmrfscale.inference.labels.probabilities import Probabilities, read_probabilities
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.truth import read_truth
from gmrfscale.operations.label_maps import Mapping


def regularize(
    probabilities: RasterLike,
    *,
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
    """Turn a classifier's per-pixel probabilities into a map, with a Potts prior.

    The posterior is proportional to exp(beta * equal neighbouring pairs) times the product of the
    pixels' probabilities. It is one field over the whole raster, whatever the tiling.

    Parameters
    ----------
    probabilities
        A DataArray, an array or a path, with one layer for each class, on any scale. The class
        dimension may come anywhere; its coordinate gives the codes, or the names.
    beta
        The reward for a pair of neighbours in one class, from 0 to 10. By default it is estimated
        by pseudo-likelihood.
    smoothing
        The sd, in pixels, of a Gaussian kernel that averages the probabilities first. The kernel
        method chooses it; for the others it is 0 by default.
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
        The length of the chain. Gibbs discards the first quarter.
    domain
        The pixels to label: a boolean raster, polygons or "footprint". Those without data take
        after their neighbours. By default, the pixels with data.
    reference
        A label raster, polygons or points to score the map against.
    class_column
        The column of the reference's polygons or points that holds their classes.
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
        and `class_area`. With a reference: `confusion`, `producers_accuracy`, `users_accuracy`.
        The attributes hold the settings, the share of pixels that are `unsettled`, and any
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
    settings.check_loss(len(legend))
    if edges is True:
        raise InputError("Probabilities do not show the edges. Give the image as edges.")
    truth = None
    if reference is not None:
        truth = read_truth(reference, raster.grid, class_column, "The reference")
    job = start_job("regularize", lazy=raster.lazy)
    tile = plan_tiles(job, raster, len(legend), settings, tile, edges=edges is not False)
    image = Image.stage(job, raster, domain, edges)
    likelihood = Probabilities(zero_is_nodata=0 in raster.packing.codes)
    dim = raster.slice_dims[raster.slice_shape.index(len(legend))]
    mapping = Mapping(job, raster, image, likelihood, legend, tile, dim)
    return mapping.run("regularize", settings, truth)
