"""Hosts on one Linux machine: network namespaces on a bridge, each with private folders.

`enter_sandbox` first puts the program in network, mount and process namespaces of its own. They
have no route out, and the kernel removes them, with every host, process and file, when it ends.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

SUBNET = "10.77.0"
SHARED = Path("/run/shared")
PRIVATE = Path("/run/private")
LOGS = Path("/run/logs")
_INSIDE = "GMRFSCALE_SANDBOX"
_UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]


def run(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed: {done.stderr.strip()}")
    return done.stdout


def wait_until(condition: Callable[[], object], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"Waited {seconds:g} s in vain for {what}.")
        time.sleep(0.05)


def obstacle(delay: float) -> str | None:
    """Return why hosts cannot be made here, or None if they can."""
    tools = ["ip", "unshare", "nsenter", "setpriv", *(["vde_switch", "wirefilter"] * bool(delay))]
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        return f"{', '.join(missing)} not found (iproute2, util-linux, vde-switch, vde-wirefilter)"
    trial = "mount -t tmpfs none /run && ip link add type bridge && ip link add type veth"
    try:
        run(*_UNSHARE, "sh", "-c", trial + " && ip tuntap add mode tap" * bool(delay))
    except RuntimeError as error:
        return f"network namespaces are not allowed here ({str(error).rpartition('failed: ')[2]})"
    return None


def in_sandbox() -> bool:
    return os.environ.get(_INSIDE) == "1" and os.getpid() == 1


def enter_sandbox() -> None:
    """Run this program again in the sandbox, and exit as it does. Inside, make the bridge."""
    if not in_sandbox():
        # Even SIGKILL to this process ends the sandbox, through the two parent-death signals.
        command = ["setpriv", "--pdeathsig", "KILL", *_UNSHARE, *sys.orig_argv]
        inner = subprocess.Popen(command, env=os.environ | {_INSIDE: "1"}, start_new_session=True)
        try:
            sys.exit(inner.wait())
        except KeyboardInterrupt:
            sys.exit(130)
    run("mount", "-t", "tmpfs", "none", "/run")
    for folder in (SHARED, PRIVATE, LOGS):
        folder.mkdir()
    run("ip", "link", "set", "lo", "up")
    run("ip", "link", "add", "switch", "up", "type", "bridge")


class Host:
    """A machine with its own address, name and `PRIVATE` folder, `delay` ms from the switch."""

    def __init__(self, name: str, number: int, delay: float) -> None:
        self.name, self.address = name, f"{SUBNET}.{number}"
        self.hardware = f"02:00:00:00:00:{number:02x}"
        self._processes: list[subprocess.Popen[bytes]] = []
        holder = subprocess.Popen(["unshare", "--net", "--mount", "--uts", "sleep", "infinity"])
        wait_until(lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "sleep\n", name)
        self._enter = ["nsenter", "-t", holder.pid, "--net", "--mount", "--uts"]
        self.files = Path(f"/proc/{holder.pid}/root{PRIVATE}")
        run("ip", "link", "add", name, "up", "type", "veth", "peer", "eth0", "netns", holder.pid)
        # As on Debian, the host's own name resolves to a loopback address.
        setup = f"""
            ip link set lo up; ip link set eth0 address {self.hardware} up
            ip address add {self.address}/24 dev eth0; hostname {name}
            mount -t tmpfs none {PRIVATE}; mount -t tmpfs none /dev/shm; cd {PRIVATE}
            printf '127.0.0.1 localhost\\n127.0.1.1 {name}\\n' >.hosts
            mount --bind .hosts /etc/hosts
            [ ! -e /etc/resolv.conf ] || mount --bind /dev/null /etc/resolv.conf
        """
        self.run("sh", "-ec", setup)
        self._port = self._delay(delay) if delay else name
        self.connect()

    def _delay(self, milliseconds: float) -> str:
        """Pass the link through a delay line, which needs no netem. Return its far end."""
        near, far, bridge, hub = (f"{self.name}-{part}" for part in ("a", "b", "br", "hub"))
        run("ip", "link", "add", bridge, "up", "type", "bridge")
        for tap in (near, far):
            run("ip", "tuntap", "add", tap, "mode", "tap")
            run("ip", "link", "set", tap, "up")
        for link in (self.name, near):
            run("ip", "link", "set", link, "master", bridge)
        with open(LOGS / hub, "wb") as log:
            output = {"stdout": log, "stderr": log, "stdin": subprocess.PIPE}
            self._line = [
                subprocess.Popen(
                    ["vde_switch", "--hub", "--tap", near, "--sock", f"/run/{hub}"], **output
                )
            ]
            wait_until(lambda: hub in run("ss", "--unix", "state", "listening"), hub)
            plugs = f"/run/{hub}:tap://{far}"
            self._line += [
                subprocess.Popen(["wirefilter", "-v", plugs, "-d", f"{milliseconds:g}"], **output)
            ]
        return far

    def run(self, *command: object) -> str:
        return run(*self._enter, *command)

    def start(self, log: str, *command: object, folder: Path = PRIVATE) -> subprocess.Popen[bytes]:
        """Start a program in a process group of its own, with its output in the file `log`."""
        whole = [*self._enter, "env", "-C", folder, f"TMPDIR={PRIVATE}", *command]
        with open(LOGS / log, "wb") as file:
            process = subprocess.Popen(
                list(map(str, whole)),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self._processes.append(process)
        return process

    def connect(self) -> None:
        run("ip", "link", "set", self._port, "master", "switch")

    def cut_off(self) -> None:
        """Drop every packet, silently."""
        run("ip", "link", "set", self._port, "nomaster")

    def kill(self) -> None:
        """End every program, as a power cut does: no peer is told."""
        self.cut_off()
        while self._processes:
            with suppress(ProcessLookupError):
                os.killpg(self._processes[-1].pid, signal.SIGKILL)
            self._processes.pop().wait()


def make_hosts(delays: dict[str, float]) -> dict[str, Host]:
    """Return hosts by name. Each knows the others' hardware addresses, even while cut off."""
    hosts = {name: Host(name, n, delay) for n, (name, delay) in enumerate(delays.items(), 1)}
    for host in hosts.values():
        others = (other for other in hosts.values() if other is not host)
        entries = (f"ip neighbour add {o.address} lladdr {o.hardware} dev eth0" for o in others)
        host.run("sh", "-ec", "; ".join(entries))
    return hosts
