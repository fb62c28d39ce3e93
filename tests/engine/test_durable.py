"""A checkpoint after a power cut, in which every file that was not flushed loses its content."""

import os
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

import gmrfscale as gs
from gmrfscale.engine import checkpoint, durable
from gmrfscale.engine.checkpoint import Checkpoint
from gmrfscale.engine.job import Job
from tests.batch_support import invoke, write_raster

STEPS, CELLS = 12, 4


class Disk:
    """Knows which files have been flushed. It keeps them open, so that no inode is used twice."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.flushed, self._patch = folder, {}, monkeypatch
        monkeypatch.setattr(os, "fsync", self._note)

    def _note(self, handle):
        if (inode := os.fstat(handle).st_ino) not in self.flushed:
            self.flushed[inode] = os.dup(handle)

    def lose_power(self):
        for path in self.folder.rglob("*"):
            if path.is_file() and path.stat().st_ino not in self.flushed:
                path.write_bytes(b"")
        self._patch.setattr(checkpoint, "boot_id", lambda: "the next boot")


@pytest.fixture
def disk(tmp_path, monkeypatch):
    yield (made := Disk(tmp_path, monkeypatch))
    for handle in made.flushed.values():
        os.close(handle)


def _step(store, step, stop, cell):
    if (step, cell) == stop:
        raise KeyboardInterrupt
    near = store.load(f"job/{step - 1}/{(cell + 1) % CELLS}") if step else 1
    store.save(f"job/{step}/{cell}", 2 * near + cell)


def iterate(folder, *, one_machine=True, stop=None, flush_after=None):
    """Run passes of which each deletes the one before. Return the result, and the items run."""
    saved = Checkpoint(str(folder / "checkpoint"), {}, {})
    saved.open(restart=False)
    saved.protect(one_machine=one_machine)
    job = Job(saved.store, resumable=True, on_step=saved.flush_if_due)
    with suppress(KeyboardInterrupt):
        for step in range(STEPS):
            job.map("step", partial(_step, job.store, step, stop), range(CELLS))
            job.discard(f"{step - 1}")
            if step == flush_after:
                saved.flush()
        return [job.store.load(f"job/{step}/{n}") for n in range(CELLS)], job.progress.computed
    saved._snapshots._wait()


def expected():
    values = np.ones(CELLS, int)
    for _ in range(STEPS):
        values = 2 * np.roll(values, -1) + np.arange(CELLS)
    return values.tolist()


@pytest.mark.parametrize(
    ("options", "kept"),
    [({}, 0), ({"flush_after": 4}, 5 * CELLS), ({"one_machine": False}, 8 * CELLS + 2)],
)
def test_only_flushed_work_counts_after_a_power_cut(disk, options, kept):
    iterate(disk.folder, stop=(8, 2), **options)
    disk.lose_power()
    assert iterate(disk.folder) == (expected(), STEPS * CELLS - kept)


def test_a_job_flushes_by_the_clock(disk, monkeypatch):
    monkeypatch.setattr(durable, "SNAPSHOT_SECONDS", 0)
    iterate(disk.folder, stop=(8, 2))
    disk.lose_power()
    result, computed = iterate(disk.folder)
    assert result == expected()
    assert computed < STEPS * CELLS


def test_a_killed_job_loses_nothing_and_short_passes_flush_nothing(disk):
    iterate(disk.folder, stop=(8, 2))
    assert len(disk.flushed) < 8
    assert iterate(disk.folder) == (expected(), (STEPS - 8) * CELLS - 2)


def test_without_hard_links_every_record_is_flushed(disk, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    iterate(disk.folder, stop=(8, 2))
    disk.lose_power()
    assert iterate(disk.folder) == (expected(), (STEPS - 8) * CELLS - 2)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out.nc"])
def test_an_output_is_on_the_disk_when_the_command_ends(disk, monkeypatch, name):
    monkeypatch.chdir(disk.folder)
    write_raster("in.tif", values := np.arange(600.0).reshape(20, 30))
    assert invoke("toy", "in.tif", name).exit_code == 0
    disk.lose_power()
    np.testing.assert_array_equal(gs.open_raster(name), 2 * values)
