"""The sandbox of the script that makes hosts. CI runs the script itself after the tests."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from deploy.network import obstacle
from tests.batch_support import ROOT, has_ended, started, wait_until

PROGRAM = """
import time
from deploy.network import PRIVATE, enter_sandbox, make_hosts
enter_sandbox()
one, other = make_hosts({"one": 0, "other": 0}).values()
one.run("touch", PRIVATE / "mine")
one.start("log", "setsid", "sleep", "600")
print("files", len(list(one.files.glob("mine"))), len(list(other.files.glob("mine"))))
print("routes", [line.split()[0] for line in one.run("ip", "route").splitlines()], flush=True)
time.sleep(600)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_hosts_are_private_and_nothing_outlasts_the_script(tmp_path, number):
    if reason := obstacle(0):
        pytest.skip(reason)
    links, log = set(psutil.net_if_addrs()), tmp_path / "log"
    with started([sys.executable, "-c", PROGRAM], log) as script:
        wait_until(lambda: "routes" in log.read_text(), script)
        made = psutil.Process(script.pid).children(recursive=True)
        assert set(psutil.net_if_addrs()) == links
        assert not Path("/run/private").exists()
        script.send_signal(number)
        wait_until(lambda: all(map(has_ended, made)), seconds=30)
    assert len(made) >= 5
    assert log.read_text() == "files 1 0\nroutes ['10.77.0.0/24']\n"


def test_the_short_form_is_skipped_with_a_reason_where_it_cannot_run(tmp_path):
    command = [sys.executable, ROOT / "deploy/hosts.py", "--short"]
    said = subprocess.check_output(command, env=os.environ | {"PATH": str(tmp_path)}, text=True)
    assert "Skipped" in said
    assert "iproute2" in said
