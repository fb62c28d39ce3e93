import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from gmrfscale.solvers.forest import pack_forest


@pytest.mark.parametrize("kind", [RandomForestClassifier, ExtraTreesClassifier])
@pytest.mark.parametrize("pixels", [1, 511, 1300])
def test_votes_are_those_of_scikit_learns_trees(kind, pixels):
    random = np.random.default_rng(pixels)
    samples, asked = (random.integers(-3000, 3000, (n, 5)).astype("f4") for n in (400, pixels))
    fitted = kind(7, random_state=0).fit(samples, random.integers(9, size=400))
    forest = pack_forest(fitted.estimators_, np.zeros(5, "f4"), np.ones(5, "f4"))
    found = forest.probabilities(np.ascontiguousarray(asked.T))
    np.testing.assert_allclose(found.T, fitted.predict_proba(asked), atol=1e-6)
