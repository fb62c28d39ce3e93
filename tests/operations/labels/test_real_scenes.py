import pytest
from click.testing import CliRunner

import gmrfscale as gs
from workflows import land_cover
from workflows.benchmarks import labels, potts


@pytest.mark.parametrize(
    ("name", "split", "least"),
    [("Indian Pines", "training.tif", 93), ("Carolina", "training_patches.tif", 65)],
)
def test_the_defaults_on_public_scenes(data, name, split, least):
    case = next(case for case in labels.cases(data, name, []) if case.split == split)
    result = gs.segment(case.scene, training=case.training)
    assert case.accuracy(result.label.values) >= least
    right = (result.label.values == case.labels)[case.test]
    assert labels.calibration_error(result.confidence.values[case.test], right) < 0.07


@pytest.mark.slow
def test_the_land_cover_workflow(tmp_path):
    pytest.importorskip("tensorly")
    outcome = CliRunner().invoke(land_cover.main, [str(tmp_path)])
    assert outcome.exit_code == 0, outcome.output
    scores = {line.split()[0]: float(line.split()[1][:-1]) for line in outcome.stdout.splitlines()}
    assert all(scores[name] > scores[f"{name}-per-pixel"] + 10 for name in ("segment", "forest"))
    assert "windrowed hay" in gs.open_raster(tmp_path / "segment.tif").attrs["class_names"]
    assert "not empty" in CliRunner().invoke(land_cover.main, [str(tmp_path)]).output


@pytest.mark.parametrize("neighbours", [4, 8])
def test_the_chain_agrees_with_the_benchmarks_peer(neighbours):
    figures = potts.against_numpy(neighbours, size=256, repeats=2)
    assert figures["agreement"] == pytest.approx(figures["peer_agreement"], abs=0.01)
