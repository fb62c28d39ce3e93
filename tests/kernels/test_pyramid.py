import numpy as np
import pytest

from gmrfscale.kernels.pyramid import levels


def one_step(image, inside, guide, down, right):
    result = image.copy()
    for i, j in np.argwhere(inside):
        total, weight = image[i, j], 1
        for m, n in ((i + down, j + right), (i - down, j - right)):
            if 0 <= m < len(image) and 0 <= n < image.shape[1] and inside[m, n]:
                pair = 0.5
                if guide is not None:
                    square = np.nansum((guide[:, i, j] - guide[:, m, n]) ** 2) / len(guide)
                    pair = (1 + square / 16) ** -8
                total, weight = total + pair * image[m, n], weight + pair
        result[i, j] = total / weight
    return result


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("shape", [(11, 14), (1, 3), (5, 1), (3, 400)])
def test_levels_match_a_loop_over_pixels(guided, shape):
    random = np.random.default_rng(0)
    expected, inside = random.random(shape), random.random(shape) > 0.2
    guide = random.normal(size=(2, *shape)).astype("f4") if guided else None
    if guided:
        guide[0, 0, 0] = np.nan
    for level, found in enumerate(levels(expected[None], inside, 4, guide)):
        for step in ((2**level, 0), (0, 2**level)):
            expected = one_step(expected, inside, guide, *step)
        np.testing.assert_allclose(found[0], expected, atol=1e-5)
