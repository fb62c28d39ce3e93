"""A model on the ground has format version 2. Its sample is never written again."""

from pathlib import Path

import gmrfscale as gs


def test_a_model_in_kilometres_opens():
    model = gs.load_model(Path(__file__).with_name("units-2") / "two-scale.json")
    assert model == gs.TwoScale(300, 4000, 2.5, ratio=1.5, angle=10, mean=280, units="km")
    assert model.to_dict()["format_version"] == 2


def test_a_model_in_pixels_is_written_as_the_release_reads_it():
    form = gs.Matern(10).to_dict()
    assert form["format_version"] == 1 and "units" not in form
