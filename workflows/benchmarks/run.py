"""Run gmrfscale beside its peers, check that the answers agree, and print one Markdown table.

\b
    python workflows/benchmarks/run.py
    python workflows/benchmarks/run.py fill potts --repeats 5

The parts are fill, workers, heaton, stacks, potts, gibbs and scale.
`pip install ".[benchmarks,cholmod]"` brings the peers; a part whose peer or data are missing is
left out, with a message.
"""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import click
import filling
import heaton
import numpy as np
import potts
import scale
import stacks

FILL_SIZE, WORKERS_SIZE = 2048, 4096
SCALE_SIZES = (2048, 10980)
MEAN_TOLERANCE, SD_TOLERANCE = 1e-3, 1e-4


class Setup(NamedTuple):
    folder: Path
    repeats: int
    data: str | None
    baseline: str | None


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    ratio: float
    agreement: str


class MissingError(Exception):
    """A part cannot run here."""


def _need(module: str) -> None:
    if not find_spec(module):
        raise MissingError(f"{module} is not installed")


def _data(setup: Setup) -> str:
    if not setup.data:
        raise MissingError("--data does not name the public data, which docs/data.md lists")
    return setup.data


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise click.ClickException(f"The answers disagree: {complaint}.")


def _cost(run: filling.Measured) -> str:
    peaks = " + ".join(f"{peak / 1e9:.2f}" for peak in run.peak_bytes)
    return f"{run.seconds:.2f} s, {peaks} GB"


def _fill_row(
    work: str, ours: filling.Measured, name: str, peer: filling.Measured, agreement: str
) -> Row:
    ratio = peer.seconds / ours.seconds
    return Row(f"Fill, {work}", _cost(ours), f"{name}: {_cost(peer)}", ratio, agreement)


def fill(setup: Setup) -> Iterator[Row]:
    _need("sksparse")
    np.save(case := setup.folder / "cloudy.npy", filling.cloudy_field(FILL_SIZE))
    measure = partial(filling.measure, path=case, repeats=setup.repeats)
    common = [("CHOLMOD", 0), ("gmrfscale", 0), ("gmrfscale", 2)]
    full = measure(common, variance=True)
    *means, gdal = measure([*common, ("GDAL", 0)], variance=False)
    for work, (peer, *runs) in {"mean": means, "variances": full}.items():
        for place, ours in zip(("threads", "2 workers"), runs, strict=True):
            mean, sd = filling.disagreement(ours, full[0])
            agreement = f"mean {mean:.0e} sd" + (f", sd {sd:.0e}" if peer is full[0] else "")
            _require(mean < MEAN_TOLERANCE and sd < SD_TOLERANCE, agreement)
            yield _fill_row(f"{work}, {place}", ours, "CHOLMOD", peer, agreement)
    off = f"GDAL is up to {filling.disagreement(gdal, full[0])[0]:.0f} sd off"
    yield _fill_row("mean, threads", means[1], "GDAL fillnodata", gdal, off)


def workers(setup: Setup) -> Iterator[Row]:
    np.save(case := setup.folder / "cloudy.npy", filling.cloudy_field(WORKERS_SIZE))
    entrants = [("gmrfscale", 2), ("gmrfscale", 1)]
    two, one = filling.measure(entrants, case, variance=True, repeats=setup.repeats)
    _require(max(filling.disagreement(two, one)) < 1e-9, "one worker and two")
    yield _fill_row(f"variances, {WORKERS_SIZE}², 2 workers", two, "1 worker", one, "the same")


def heaton_part(setup: Setup) -> Iterator[Row]:
    _need("gpboost")
    ours, *peers = heaton.compare(_data(setup), repeats=setup.repeats)
    for peer in peers:
        yield Row(
            "Heaton, fit and fill",
            f"{ours['seconds']:.2f} s",
            f"{peer['method']} {peer['seconds']:.2f} s",
            peer["seconds"] / ours["seconds"],
            f"RMSE {ours['rmse']:.2f} against {peer['rmse']:.2f}",
        )


def stacks_part(setup: Setup) -> Iterator[Row]:
    _need("pydineof")
    peers = stacks.compare(_data(setup), setup.repeats, setup.baseline)
    ours = peers.pop("joint")
    for name, peer in peers.items():
        yield Row(
            "MODIS August, fit and fill",
            f"{ours['seconds']:.2f} s",
            f"{name} {peer['seconds']:.2f} s",
            peer["seconds"] / ours["seconds"],
            f"RMSE {ours['rmse']:.2f} against {peer['rmse']:.2f}",
        )


def potts_part(setup: Setup) -> Iterator[Row]:
    _need("maxflow")
    found = potts.against_graph_cut(repeats=setup.repeats)
    agreement = "accuracy {accuracy:.2f}% against {peer_accuracy:.2f}%".format(**found)
    _require(found["accuracy"] > found["peer_accuracy"] - 0.2, agreement)
    peer = f"PyMaxflow {found['peer_seconds']:.2f} s"
    yield Row("Potts map", f"{found['seconds']:.2f} s", peer, found["ratio"], agreement)


def gibbs(setup: Setup) -> Iterator[Row]:
    for neighbours in (4, 8):
        found = potts.against_numpy(neighbours, repeats=setup.repeats)
        yield Row(
            f"Gibbs sweeps, {neighbours} neighbours, one core",
            f"{found['rate']:.0f} M updates/s",
            f"NumPy {found['peer_rate']:.0f} M updates/s",
            found["ratio"],
            "equal pairs {agreement:.3f} against {peer_agreement:.3f}".format(**found),
        )


def scale_part(setup: Setup) -> Iterator[Row]:
    options = ["--workers", "2", "--memory-limit", "2GB"]
    for verb in ("fill", "segment"):
        scale.measure(verb, scale.WARM_UP, options, setup.folder)
        runs = [scale.measure(verb, size, options, setup.folder) for size in SCALE_SIZES]
        small, large = (run.seconds / run.unknowns for run in runs)
        texts = [
            f"{size}²: {run.seconds:.0f} s, {max(run.report['worker_peak_bytes']) / 1e9:.2f} GB a "
            f"worker, client {run.report['client_peak_bytes'] / 1e9:.2f} GB"
            for size, run in zip(SCALE_SIZES, runs, strict=True)
        ]
        yield Row(f"`{verb}`, Zarr to Zarr, per unknown", texts[1], texts[0], small / large, "")


PARTS = {
    "fill": fill,
    "workers": workers,
    "heaton": heaton_part,
    "stacks": stacks_part,
    "potts": potts_part,
    "gibbs": gibbs,
    "scale": scale_part,
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)), metavar="[PART]...")
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--data", envvar="GMRFSCALE_TEST_DATA", help="The folder that holds heaton/ and stacks/."
)
@click.option("--baseline", help="A checkout whose default fill stands for slice by slice.")
def main(parts: tuple[str, ...], repeats: int, data: str | None, baseline: str | None) -> None:
    click.echo(f"Medians of {repeats} runs on {os.cpu_count()} cores.\n")
    click.echo("| Work | gmrfscale | Peer | Times faster | Agreement |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in parts or PARTS:
            try:
                for row in PARTS[name](Setup(Path(folder), repeats, data, baseline)):
                    click.echo("| {} | {} | {} | {:.2f} | {} |".format(*row))
            except MissingError as reason:
                click.echo(f"Leaving out {name}: {reason}.", err=True)


if __name__ == "__main__":
    main()
