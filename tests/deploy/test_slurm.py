"""The batch script, under a stand-in for srun that sets SLURM's variables and starts the tasks."""

import json
import os
import shlex
import socket
import ssl
import stat
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr

from gmrfscale.engine import slurm
from gmrfscale.errors import InputError
from tests.batch_support import (
    ROOT,
    TOY,
    finished_tasks,
    invoke,
    listening_hosts,
    started,
    wait_until,
    write_raster,
)

SRUN = """
while [[ $1 = --* ]]; do shift; done
for ((rank = 0; rank < SLURM_NTASKS; rank++)); do SLURM_PROCID=$rank "$@" & tasks+=($!); done
status=0
for task in "${tasks[@]}"; do wait "$task" || status=$?; done
exit $status
"""
ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "3", "SLURM_MEM_PER_CPU": "1000"}


def install(path, script):
    path.write_text(f"#!/usr/bin/env bash\n{script}")
    path.chmod(0o755)


def test_the_batch_script_runs_a_job_over_tls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("in.tif", values := np.arange(200.0 * 300).reshape(200, 300))
    Path("gate").touch()
    install(tmp_path / "srun", SRUN)
    install(tmp_path / "gmrfscale", f'exec {shlex.join(TOY[:-1])} "$@"')
    script = [ROOT / "deploy/gmrfscale.sbatch", "toy", "in.tif", "out.zarr"]
    path = f"{tmp_path}:{os.environ['PATH']}"
    with started(script, "log", PATH=path, SLURM_JOB_NUM_NODES="1", **ALLOCATION) as job:
        wait_until(lambda: finished_tasks("out.zarr"), job)
        assert listening_hosts(job) == {"127.0.0.1"}
        (folder,) = Path().glob(".gmrfscale-7-*")
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        assert address.startswith("tls://127.0.0.1:")
        anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
        with (
            pytest.raises((ssl.SSLError, ConnectionError)),
            socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 60) as plain,
            anonymous.wrap_socket(plain, suppress_ragged_eofs=False) as without_certificate,
        ):
            without_certificate.recv(1)
        Path("gate").unlink()
        assert job.wait(300) == 0
    assert "1 worker of 1.05 GB" in Path("log").read_text()
    assert not folder.exists()
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").scaled, 2 * values)


@pytest.mark.parametrize(
    ("variables", "code", "message"),
    [
        ({}, 2, "srun"),
        (ALLOCATION | {"SLURM_NTASKS": "2", "SLURM_PROCID": "1"}, 2, "--ntasks"),
        (ALLOCATION | {"SLURM_PROCID": "1"}, 3, "--timeout"),
    ],
)
def test_an_allocation_that_cannot_work_is_explained(
    tmp_path, monkeypatch, variables, code, message
):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    result = invoke("toy", "in.tif", "out.zarr", "--slurm", "--timeout", "0.2")
    assert result.exit_code == code
    assert message in result.stderr


@pytest.fixture
def node(monkeypatch):
    """One of two nodes, whose name resolves as on Debian. Its interfaces may be changed."""
    interfaces = {"lo": "127.0.0.1", "idrac": "169.254.0.2", "eth0": "192.0.2.7"}

    def addresses():
        return {
            n: [SimpleNamespace(family=socket.AF_INET, address=a)] for n, a in interfaces.items()
        }

    for name in ("SLURM_LAUNCH_NODE_IPADDR", "SLURM_STEP_NUM_NODES"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "2")
    monkeypatch.setattr(socket, "gethostbyname", lambda _: "127.0.1.1")
    monkeypatch.setattr(psutil, "net_if_addrs", addresses)
    monkeypatch.setattr(
        psutil, "net_if_stats", lambda: dict.fromkeys(interfaces, SimpleNamespace(isup=True))
    )
    return interfaces


def test_other_nodes_are_never_told_a_loopback_address(node):
    assert slurm._host(None) == "192.0.2.7"
    with pytest.raises(InputError, match="--interface lo is a loopback"):
        slurm._host("lo")
    del node["eth0"]
    with pytest.raises(InputError, match=r"only a loopback address.*--interface"):
        slurm._host(None)
