import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gmrfscale
from tests.batch_support import invoke, write_raster

VALUES = np.arange(200.0 * 300).reshape(200, 300)
needs_dev_full = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("in.tif", VALUES)


def toy(*options):
    return invoke("toy", "in.tif", "out.zarr", *options)


def report():
    return json.loads(Path("report.json").read_text())


def interrupt(*options):
    """Leave a checkpoint that holds the first row of tiles."""
    Path("gate").write_text("full")
    result = toy(*options)
    Path("gate").unlink()
    assert result.exit_code == 3
    return result


def test_help_loads_no_heavy_library():
    script = (
        "import sys; from gmrfscale.cli.main import main; main(['--help'], standalone_mode=False);"
        "print(*{'numba', 'distributed', 'matplotlib', 'sklearn'} & set(sys.modules))"
    )
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert "Usage" in lines[0]
    assert lines[-1] == ""


def test_version_names_the_backend():
    output = invoke("--version").output
    assert gmrfscale.__version__ in output
    assert "CHOLMOD" in output or "SuperLU" in output


def test_a_run_leaves_only_its_outputs_with_provenance_but_no_credentials():
    note = "unknown://me:secret@127.0.0.1:1/a?token=secret"
    result = toy("--note", note, "--total", "total.json", "--report", "report.json")
    assert result.exit_code == 0
    assert sorted(os.listdir()) == ["in.tif", "out.zarr", "report.json", "total.json"]
    saved = xr.open_zarr("out.zarr")
    np.testing.assert_array_equal(saved.scaled, 2 * VALUES)
    attrs = saved.attrs | saved.scaled.attrs
    settings = {"input": "in.tif", "factor": 2.0, "note": "unknown://127.0.0.1:1/a", "tile": 128}
    assert json.loads(attrs["gmrfscale_settings"]) == settings
    assert attrs["gmrfscale_version"] == gmrfscale.__version__
    assert json.loads(Path("total.json").read_text())["provenance"]["settings"] == settings
    assert (report()["status"], report()["plan"]["tiles"]) == ("finished", 6)
    assert "secret" not in Path("report.json").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--total", "kept.txt"], "--overwrite"),
        (["--report", "kept.txt"], "--overwrite"),
        (["--total", "in.tif", "--overwrite"], "would overwrite the input"),
        (["--total", "a.json", "--report", "a.json"], "Two outputs"),
        (["--plot", "missing/a.png"], "does not exist"),
        (["--plot", "a.doc"], ".png"),
        (["--memory-limit", "2"], "such as 2GB"),
        (["--memory-limit", "100MB"], "--memory-limit"),
        (["--tile", "0"], "tile must be"),
        (["--timeout", "nan"], "positive"),
        (["--scheduler", "tcp://127.0.0.1:1", "--slurm"], "only one"),
    ],
)
def test_a_bad_option_is_refused_and_leaves_nothing(options, message):
    Path("kept.txt").write_text("mine")
    result = toy(*options)
    assert result.exit_code == 2
    assert message in result.stderr
    assert sorted(os.listdir()) == ["in.tif", "kept.txt"]
    assert Path("kept.txt").read_text() == "mine"


def test_a_dry_run_fits_the_tile_to_memory_and_writes_nothing():
    roomy, tight = (toy("--dry-run", "--memory-limit", size).stdout for size in ("4GB", "700MB"))
    assert "6 of 128 x 128" in roomy
    assert "20 of 64 x 64" in tight
    assert all(word in tight for word in ("levels", "passes", "tasks", "memory per", "scratch"))
    assert os.listdir() == ["in.tif"]


def test_more_workers_than_the_machine_holds_are_refused(monkeypatch):
    monkeypatch.setattr("gmrfscale.engine.placement.machine_memory", lambda: 10**9)
    refused = toy("--workers", "2", "--memory-limit", "2GB")
    assert refused.exit_code == 2
    assert "Use --workers 1" in refused.stderr


def test_a_disk_that_may_be_too_small_is_warned_of(monkeypatch):
    monkeypatch.setattr("gmrfscale.engine.store.FileStore.free_bytes", lambda _: 999)
    assert "up to 1 kB of scratch space" in toy().stderr


def test_a_plan_that_cannot_fit_names_settings_that_do():
    message = toy("--dry-run", "--memory-limit", "1GB", "--tile", "256").stderr
    memory = message.partition("Give each worker ")[2].partition(" (")[0]
    assert "--tile 128" in message
    assert toy("--dry-run", "--memory-limit", memory, "--tile", "256").exit_code == 0
    assert toy("--dry-run", "--memory-limit", "1GB", "--tile", "128").exit_code == 0


@needs_dev_full
def test_a_failed_run_is_reported_and_resumes_with_its_own_tile():
    failed = interrupt("--tile", "100", "--report", "report.json")
    assert "No space left" in failed.stderr
    assert "the same command resumes" in failed.stderr
    assert (report()["status"], report()["exit_code"]) == ("failed", 3)
    assert not Path("out.zarr").exists()
    assert "to be resumed" in toy("--dry-run").stdout
    assert "tiles of 100, not 64" in toy("--tile", "64").stderr
    assert "checkpoint's tiles of 100" in toy("--memory-limit", "600MB").stderr
    assert (
        invoke("toy", Path("in.tif").absolute(), "out.zarr", "--report", "report.json").exit_code
        == 0
    )
    assert report()["plan"]["tile"] == 100
    assert report()["items_resumed"] == 1 + 3
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").scaled, 2 * VALUES)


@needs_dev_full
def test_a_checkpoint_of_other_settings_or_input_is_refused_with_the_reason():
    interrupt()
    assert "--factor was the default and is now 3.0" in toy("--factor", "3").stderr
    write_raster("in.tif", VALUES + 1)
    refused = toy()
    assert refused.exit_code == 2
    assert "the file given as INPUT has changed" in refused.stderr
    assert toy("--restart").exit_code == 0
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").scaled, 2 * (VALUES + 1))


@needs_dev_full
def test_a_checkpoint_resumes_in_a_later_release_and_with_its_defaults_spelled_out(monkeypatch):
    interrupt()
    for module in ("cli.invocation", "engine.checkpoint"):
        monkeypatch.setattr(f"gmrfscale.{module}.__version__", "99.0")
    assert toy("--factor", "2", "--report", "report.json").exit_code == 0
    assert report()["items_resumed"] == 1 + 3


@needs_dev_full
def test_an_old_result_is_kept_until_the_new_one_is_whole():
    toy()
    assert toy("--factor", "3").exit_code == 2
    interrupt("--factor", "3", "--overwrite")
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").scaled, 2 * VALUES)
    assert toy("--factor", "3", "--overwrite").exit_code == 0
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").scaled, 3 * VALUES)


def test_a_run_that_fails_after_its_main_output_resumes_without_overwrite(monkeypatch):
    def fail(*_):
        raise OSError(30, "Read-only file system")

    with monkeypatch.context() as patch:
        patch.setattr("gmrfscale.cli.outputs.write_json", fail)
        assert "Read-only" in toy("--total", "total.json").stderr
    assert toy("--total", "total.json").exit_code == 0
    assert sorted(os.listdir()) == ["in.tif", "out.zarr", "total.json"]


def test_files_that_only_share_the_names_of_the_checkpoint_or_lock_are_left_alone():
    Path("out.zarr.checkpoint").mkdir()
    Path("out.zarr.checkpoint/mine").write_text("mine")
    assert "in the way" in toy("--restart").stderr
    Path("out.zarr.lock").write_text("mine")
    assert "in the way" in toy("--scratch", "elsewhere").stderr
    assert Path("out.zarr.lock").read_text() == Path("out.zarr.checkpoint/mine").read_text()
