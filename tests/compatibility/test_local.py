"""A model with a local scale and limits has format version 3. Its sample is never written again."""

from pathlib import Path

import numpy as np

import gmrfscale as gs

SAMPLE = Path(__file__).with_name("local-3")


def test_it_gives_the_variances_that_it_gave():
    model = gs.load_model(SAMPLE / "matern.json")
    result = gs.fill(np.loadtxt(SAMPLE / "values.txt"), model)
    np.testing.assert_allclose(result.posterior_variance, np.loadtxt(SAMPLE / "variance.txt"), 1e-2)
    assert model.format_version == 3 and result.attrs["censored"] > 0
