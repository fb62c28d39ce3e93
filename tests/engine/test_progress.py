import json
import re
import time
from itertools import groupby
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from gmrfscale.engine import display, progress
from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from tests.batch_support import invoke, wait_until, write_raster


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    for module in (progress, display):
        monkeypatch.setattr(module, "monotonic", lambda: now[0])
    monkeypatch.setattr(display, "_TICK_SECONDS", 0.001)
    return now


@pytest.mark.parametrize("kind", [display.Bar, display.LogLines])
def test_only_long_work_shows_and_it_does_before_its_first_task_ends(capsys, clock, kind):
    job = Job(progress=kind())
    job.map("quick", time.sleep, [0.01] * 3)
    assert capsys.readouterr().err == ""

    def work(_):
        clock[0] += 60
        return wait_until(lambda: capsys.readouterr().err.strip(), seconds=60)

    (line,) = job.scope("slice-0").scope("fit").map("trials-3", work, [0])
    assert "fitting, " in line.lower()
    assert "trials" not in line


@pytest.mark.parametrize("planned", [50, 100, 150])
def test_one_estimate_spans_the_whole_job(clock, planned):
    job, seen = Job(prefix="fill"), []

    def work(_):
        seen.append((clock[0], *job.progress.status()))
        clock[0] += 1

    job.progress.expect(Plan(64, 10, 1, 10, planned, 0, 0))
    job.map("statistics", work, range(5))
    job.scope("fit").map("trials", work, range(5))
    for number in range(10):
        job.map(f"round-{number}", work, range(10))
    job.scope("save").map("mean", work, range(12))
    _, fractions, lines = zip(*seen, strict=True)
    stages = [stage for stage, _ in groupby(line.partition(",")[0] for line in lines)]
    assert stages == ["reading", "fitting", "solving", "writing"]
    assert list(fractions) == sorted(fractions)
    assert fractions[-1] < 1
    if planned == 100:
        now, _, line = seen[80]
        assert int(re.search(r"about (\d+) s left", line)[1]) == pytest.approx(
            clock[0] - now, abs=5
        )


def test_only_verbose_and_the_report_name_the_passes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(display, "_QUIET_SECONDS", 0)
    write_raster("in.tif", np.ones((200, 300)))
    assert "toy/" not in invoke("toy", "in.tif", "a.zarr", "--report", "report.json").stderr
    assert "solving toy/scale: 6 of 6" in invoke("toy", "in.tif", "b.zarr", "--verbose").stderr
    stages = json.loads(Path("report.json").read_text())["stages"]
    assert list(stages) == ["reading", "solving", "writing"]
    assert stages["solving"]["items"] == 6


def test_a_notebook_cell_gets_one_bar_which_is_emptied_at_its_end():
    code = """
import time
from gmrfscale.engine import display, job
display._QUIET_SECONDS, display._TICK_SECONDS = 0, 0.01
for _ in range(2):
    job.start_job("fill", lazy=False).map("pass", time.sleep, [0.1] * 4)
"""
    drawn = []

    class Client(NotebookClient):
        def process_message(self, msg, *rest):
            drawn.append(msg["content"].get("data", {}).get("text/html", ""))
            return super().process_message(msg, *rest)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for _ in range(2)])
    Client(notebook).execute()
    assert any("<progress" in html and "solving" in html for html in drawn)
    for cell in notebook.cells:
        assert [output.get("data") for output in cell.outputs] == [{"text/plain": ""}]
