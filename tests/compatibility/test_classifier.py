"""A classifier of format version 2 still maps as it did. Its sample is never written again."""

from pathlib import Path

import numpy as np

import gmrfscale as gs

SAMPLE = Path(__file__).with_name("classifier-2")


def scene():
    """Return two bands with gaps, and sparse labels."""
    rows, cols = np.indices((36, 40))
    truth = (rows // 13 + cols // 15) % 3
    bands = np.stack([truth + np.sin(rows * cols), (truth == 1) + np.cos(rows**2 + 3 * cols)])
    bands[1, 20:24] = np.nan
    return bands, np.where((rows % 3 == 0) & (cols % 4 == 0), truth, -1)


def test_a_blend_gives_the_probabilities_that_it_gave():
    model = gs.load_model(SAMPLE / "classifier.json")
    assert model.format_version == 2 and "forest on neighbourhoods" in model.description
    found = gs.segment(scene()[0], model=model, beta=0).probability.values[:, ::6, ::8]
    np.testing.assert_allclose(found.ravel(), np.loadtxt(SAMPLE / "probability.txt"), atol=0.02)
