"""Outputs are built beside their place and then moved there, so none is ever seen half written."""

import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

from gmrfscale.engine.job import Job
from gmrfscale.errors import JobError
from gmrfscale.io.paths import Location, copy_files, remove_files
from gmrfscale.io.zarr_store import ZARR_MARKERS

SUFFIX = ".gmrfscale-partial"
UNFINISHED = "gmrfscale-unfinished"
_COPIED_TOGETHER = 1024


@dataclass(frozen=True)
class PendingOutput:
    """A folder beside the output. `attempt` changes whenever its contents have been lost."""

    folder: Location
    attempt: str

    @classmethod
    def beside(cls, target: Location, job: Job) -> "PendingOutput":
        """Return the folder that this job left if it is resuming, or else an empty one."""
        folder = target.parent / (target.name + SUFFIX)
        owner, marker = job.once("owner", lambda: uuid.uuid4().hex), folder / "owner"
        if marker.exists() and (folder / "new").exists():
            held, _, attempt = marker.fs.cat_file(marker.path).decode().partition(" ")
            if held == owner:
                return cls(folder, attempt)
        folder.remove()
        staging = cls(folder, uuid.uuid4().hex)
        marker.write(f"{owner} {staging.attempt}".encode())
        return staging

    @property
    def new(self) -> Location:
        return self.folder / "new"

    def clear(self) -> None:
        (self.folder / "owner").remove()
        self.folder.remove()

    def holds_old(self) -> bool:
        """Return whether a replaced result was moved here and could not be put back."""
        return any(name.startswith("old") for name in self.folder.names())

    def verify(self, keys: list[str]) -> None:
        """Check that exactly these chunks are staged: Zarr reads an absent one as missing data."""
        present, wanted = set(self.new.files()), {(self.new / key).path for key in keys}
        if lost := len(wanted - present):
            self.clear()
            raise JobError(
                f"{lost} of the {len(keys)} chunks written to {self.folder} are not there. "
                "Every worker must see that folder. Run again to write them afresh."
            )
        for path in present - wanted:  # Left by killed workers.
            self.folder.fs.rm_file(path)

    def publish_files(self, names: Sequence[str], folder: Location) -> None:
        """Move staged files into `folder`, the first one last. A failure restores the old ones."""
        moves = [(self.new / name, folder / name) for name in reversed(names)]
        if len(names) > 1:
            # The old files leave first, so that old and new are never seen together.
            old = [name for name in names if (folder / name).exists()]
            moves = [(folder / name, self.folder / f"old-{name}") for name in old] + moves
        for number, (source, target) in enumerate(moves):
            try:
                source.move(target)
            except BaseException:
                for source, target in reversed(moves[:number]):
                    target.move(source)
                raise

    def publish_store(
        self, chunks: list[str], metadata: dict[str, bytes], target: Location
    ) -> None:
        """Make `target` the Zarr store of these staged chunks and this metadata."""
        if not target.local:
            self._copy_store(chunks, target)
        home = self.new if target.local else target
        for key in sorted(metadata, key=lambda key: (key in ZARR_MARKERS, key == ".zgroup")):
            (home / key).write(metadata[key])
        if not target.local:
            (target / UNFINISHED).remove()
            return
        old = self.folder / "old"
        if replacing := target.exists():
            old.remove()
            os.rename(target.path, old.path)
        try:
            os.rename(self.new.path, target.path)
        except BaseException:
            if replacing and not target.exists():
                os.rename(old.path, target.path)
            raise

    def _copy_store(self, chunks: list[str], target: Location) -> None:
        """Object storage cannot rename, but it copies within itself, and metadata can wait."""
        old = [path for path in target.files() if not path.endswith(UNFINISHED)]
        (target / UNFINISHED).write(b"")
        for marker in ZARR_MARKERS:
            (target / marker).remove()
        described = {path for path in old if path.rpartition("/")[2] in ZARR_MARKERS}
        roots = {(target / marker).path for marker in ZARR_MARKERS}
        for paths in (described - roots, set(old) - described):
            remove_files(target.fs, sorted(paths))
        for start in range(0, len(chunks), _COPIED_TOGETHER):
            keys = chunks[start : start + _COPIED_TOGETHER]
            sources, copies = ([(home / key).path for key in keys] for home in (self.new, target))
            copy_files(target.fs, sources, copies)
