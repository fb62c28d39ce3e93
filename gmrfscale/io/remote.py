"""Remote and archived files, read by byte ranges, for the libraries that want a file object."""

import io
from collections.abc import Callable
from typing import Any, TypeVar

from rasterio.abc import FileContainer

from gmrfscale.io.paths import Location

T = TypeVar("T")
# A chunk needs a header and a few tiles, so a larger read-ahead would mostly be wasted.
_BLOCK_BYTES = 1 << 18
_KEPT_BLOCKS = 8


class RangeFile(io.RawIOBase):
    """A file that can be pickled, and whose requests are tried again."""

    mode = "rb"

    def __init__(self, location: Location, size: int | None = None) -> None:
        self._location, self._position = location, 0
        self._size = location.size() if size is None else size
        self._blocks: list[tuple[int, bytes]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return RangeFile, (self._location, self._size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(view), self._size)
        data = self._fetch(start, stop) if start < stop else b""
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _fetch(self, start: int, stop: int) -> bytes:
        for first, block in self._blocks:
            if first <= start and stop <= first + len(block):
                return block[start - first : stop - first]
        block = self._location.read(start, min(max(stop, start + _BLOCK_BYTES), self._size))
        self._blocks = [(start, block), *self._blocks[: _KEPT_BLOCKS - 1]]
        return block[: stop - start]


class RemoteFiles(FileContainer):
    """Read-only access for `rasterio.open(..., opener=...)`.

    An exception that reaches GDAL aborts the interpreter. So a failure is kept in `failure`, for
    the caller to raise, and GDAL sees the end of the file.
    """

    def __init__(self, location: Location) -> None:
        self._location = location
        self.failure: BaseException | None = None
        self._sizes: dict[str, int | None] = {}

    def guarded(self, request: Callable[[], T], otherwise: T) -> T:
        try:
            return otherwise if self.failure else request()
        except BaseException as error:
            self.failure = error
            return otherwise

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        if not self.isfile(path):
            raise FileNotFoundError(path)  # The one exception that rasterio expects.
        return _GuardedFile(self, self._location.at(path), self.size(path))

    def isfile(self, path: str) -> bool:
        if path not in self._sizes:
            self._sizes[path] = self.guarded(lambda: self._size(self._location.at(path)), None)
        return self._sizes[path] is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []  # GDAL then asks for side files by name: a bucket can be too large to list.

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._sizes[path] or 0 if self.isfile(path) else 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)

    def _size(self, place: Location) -> int | None:
        try:
            return place.size()
        except (FileNotFoundError, PermissionError, IsADirectoryError):
            return None


class _GuardedFile(RangeFile):
    def __init__(self, owner: RemoteFiles, location: Location, size: int) -> None:
        super().__init__(location, size)
        self._owner = owner

    def readinto(self, buffer: Any) -> int:
        read = super().readinto
        return self._owner.guarded(lambda: read(buffer), 0)
