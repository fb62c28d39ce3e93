"""Writing a table as CSV or Parquet, part by part."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow
import pyarrow.parquet

from gmrfscale.aliases import PathLike
from gmrfscale.errors import InputError
from gmrfscale.io.cf import FORMAT_ATTR, FORMAT_VERSION
from gmrfscale.io.destination import check_destination, resolve
from gmrfscale.io.paths import Location, writing

_PARQUET = (".parquet", ".pq")


@dataclass
class TableParts:
    """A table that may not fit in memory. `parts` yields one or more frames of the same columns."""

    parts: Callable[[], Iterator[pd.DataFrame]]
    attrs: dict[str, Any] = field(default_factory=dict)

    def whole(self) -> pd.DataFrame:
        table = pd.concat(self.parts(), ignore_index=True)
        table.attrs = dict(self.attrs)
        return table


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def _write_csv(frames: Iterable[pd.DataFrame], path: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            frame = frame.copy(deep=False)
            for name in [name for name in frame if frame[name].dtype.kind in "OU"]:
                frame[name] = frame[name].map(_inert)
            frame.rename(columns=_inert).to_csv(
                file, index=False, header=number == 0, lineterminator="\n"
            )


def _write_parquet(frames: Iterator[pd.DataFrame], path: str, attrs: dict[Any, Any]) -> None:
    first = next(frames).copy(deep=False)
    first.attrs = {**attrs, FORMAT_ATTR: FORMAT_VERSION}
    # pandas keeps the attributes under a key of its own, which only its writer knows.
    first.to_parquet(path, index=False)
    if (second := next(frames, None)) is None:
        return
    schema = pyarrow.parquet.read_schema(path)
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for frame in chain([first, second], frames):
            writer.write_table(pyarrow.Table.from_pandas(frame, schema, preserve_index=False))


def check_table_output(path: PathLike, inputs: Sequence[Any] = (), overwrite: bool = False) -> None:
    """Refuse an output that `write_table` could not write, or that would destroy an input."""
    if Location.of(path).suffix not in (".csv", *_PARQUET):
        raise InputError(f"Cannot tell the format of {Location.of(path)}. Use .csv or .parquet.")
    check_destination(resolve(path), inputs, overwrite)


def write_table(
    table: pd.DataFrame | TableParts, path: PathLike, *, overwrite: bool = False
) -> None:
    """Write a table as CSV or Parquet, whole or not at all. A named index becomes columns."""
    check_table_output(path, (), overwrite)
    if isinstance(table, TableParts):
        frames = table.parts()
    else:
        frames = iter([table.reset_index(drop=not any(table.index.names))])
    target = resolve(path)
    beside = target.parent.path if target.local else None
    with writing(target), tempfile.TemporaryDirectory(prefix=".gmrfscale-", dir=beside) as folder:
        draft = os.path.join(folder, "table")
        if Location.of(path).suffix in _PARQUET:
            _write_parquet(frames, draft, dict(table.attrs))
        else:
            _write_csv(frames, draft)
        (os.replace if target.local else target.fs.put_file)(draft, target.path)
