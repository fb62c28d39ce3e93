"""The default `fill` beside GDAL's fillnodata on real rasters with three kinds of holes.

    python workflows/benchmarks/accuracy.py DATA_FOLDER

prints the table of docs/fit.md, and exits with 1 if a stated bound is missed.
"""

import argparse
import sys
import time
import zlib
from pathlib import Path

import numpy as np
from rasterio.fill import fillnodata
from scipy.ndimage import gaussian_filter

import gmrfscale as gs

# The file, the band counted from 0, and the rows and columns used.
WHOLE = np.s_[:, :]
RASTERS = {
    "Vinschgau elevation": ("dem/elev_vinschgau.tif", None, WHOLE),
    "Swiss elevation": ("dem/sic97_dem.tif", None, WHOLE),
    "Amazon elevation": ("dem/srtm_amazon.tif", None, WHOLE),
    "Landsat 5 red": ("rstoolbox_landsat5/scene.tif", 2, WHOLE),
    "Landsat 5 near infrared": ("rstoolbox_landsat5/scene.tif", 3, WHOLE),
    "Sentinel-2 near infrared": ("rstoolbox_sentinel2/scene.tif", 7, WHOLE),
    "Sentinel-2 NDVI": ("slovenia_s2/ndvi.tif", 0, WHOLE),
    "AVIRIS band 100": ("indian_pines/scene.tif", 99, WHOLE),
    "MODIS cloud radiance": ("gaps/modis_cloud_radiance.tif", None, WHOLE),
    "MODIS reflectance": ("gaps/modis_array.nc", None, WHOLE),
    "Landsat 8 temperature": ("gaps/landsat8_LST_crop.tif", None, np.s_[90:260, :150]),
    "Air temperature": ("formats/tmmx_20190121.nc", None, np.s_[100:340, 400:700]),
}
HOLES = ("clouds", "stripes", "scattered")


def holes(kind, shape, seed):
    """Return a mask that hides about 30% of the pixels."""
    rng = np.random.default_rng(seed)
    if kind == "scattered":
        return rng.random(shape) < 0.3
    if kind == "stripes":
        rows, cols = np.indices(shape)
        return (rows - 0.15 * cols + rng.integers(24)) % 24 < 7
    sky = sum(s**1.7 * gaussian_filter(rng.normal(size=shape), s) for s in (2, 5, 12))
    return sky > np.quantile(sky, 0.7)


def cases(folder, seed=0):
    """Yield each raster's name, the kind of holes, the truth, and the values with holes."""
    for name, (path, band, window) in RASTERS.items():
        raster = gs.open_raster(Path(folder) / path)
        truth = (raster if band is None else raster[band]).squeeze().values[window].astype(float)
        for kind in HOLES:
            hidden = holes(kind, truth.shape, [seed, zlib.crc32(name.encode())])
            yield name, kind, truth, np.where(hidden, np.nan, truth)


def score(truth, values):
    """Return the RMSE of each method, our coverage with and without a local scale, and our time."""
    started = time.process_time()
    result = gs.fill(values)
    seconds = time.process_time() - started
    gaps = np.isnan(values)
    test = gaps & np.isfinite(truth)
    error = (result.posterior_mean.values - truth)[test]
    peer = fillnodata(values.astype(np.float32), ~gaps, max_search_distance=max(truth.shape))
    variance, scale = result.posterior_variance, result.get("local_scale", 1)
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "gdal": float(np.sqrt(np.mean((peer - truth)[test] ** 2))),
        "coverage": float(np.mean(error**2 <= 1.96**2 * variance.values[test])),
        "stationary": float(np.mean(error**2 <= 1.96**2 * (variance / scale**2).values[test])),
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="the folder of public rasters")
    parser.add_argument("--seed", type=int, default=0, help="fixes the holes")
    arguments = parser.parse_args()
    print("| raster | holes | RMSE | GDAL's RMSE | ratio | coverage |\n|---|---|---|---|---|---|")
    rows = []
    for name, kind, truth, values in cases(arguments.folder, arguments.seed):
        row = score(truth, values)
        rows.append((row["rmse"] / row["gdal"], row["coverage"], row["seconds"]))
        figures = (
            f"{row['rmse']:.4g} | {row['gdal']:.4g} | {rows[-1][0]:.2f} | {row['coverage']:.3f}"
        )
        print(f"| {name} | {kind} | {figures} |", flush=True)
    ratios, coverages, seconds = np.array(rows).T
    print(
        f"\nLower RMSE in {(ratios < 1).sum()} of {ratios.size}; median ratio "
        f"{np.median(ratios):.2f}, worst {ratios.max():.3f}; coverage {coverages.min():.3f} to "
        f"{coverages.max():.3f}; median {np.median(seconds):.1f} processor seconds."
    )
    return int(ratios.max() > 1.03 or coverages.min() < 0.90 or coverages.max() > 0.98)


if __name__ == "__main__":
    sys.exit(main())
