"""Outputs are built beside their place and then moved there, so none is ever seen half written."""

import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

from gmrfscale.engine.durable import sync
from gmrfscale.engine.job import Job
from gmrfscale.errors import JobError
from gmrfscale.io.object_zarr import copy_store
from gmrfscale.io.paths import Location

SUFFIX = ".gmrfscale-partial"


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
        """Move staged files into `folder`, the first one last. A failure restores the old ones.

        On a disk the old files leave first, so that old and new are never seen together. On object
        storage a move is a slow copy, so each old file stays until its successor replaces it.
        """
        moves = [(self.new / name, folder / name) for name in reversed(names)]
        old = [name for name in names if (folder / name).exists()] if len(names) > 1 else []
        aside = [(folder / name, self.folder / f"old-{name}") for name in old]
        for source, _ in moves if folder.local else ():
            sync(source.path)
        for number, (source, target) in enumerate(moves := aside + moves):
            try:
                if folder.local or number >= len(aside):
                    source.move(target)
                else:
                    folder.fs.cp_file(source.path, target.path)
            except BaseException:
                for source, target in reversed(moves[:number]):
                    target.move(source)
                raise
        if folder.local:
            sync(folder.path)

    def publish_store(
        self, chunks: list[str], metadata: dict[str, bytes], target: Location
    ) -> None:
        """Make `target` the Zarr store of these staged chunks and this metadata."""
        if not target.local:
            copy_store(self.new, chunks, metadata, target)
            return
        for key, content in metadata.items():
            (self.new / key).write(content)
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
        sync(target.parent.path)
