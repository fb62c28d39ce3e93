"""Laying out a TIFF whose tiles come compressed, and in any order.

GDAL takes only uncompressed pixels. So it describes the image in an empty file, and its tags are
copied from there. The directories come first, then the tiles from the smallest overview up, which
with GDAL's note of that order makes a cloud-optimised GeoTIFF.
"""

import struct
from collections.abc import Iterable
from typing import BinaryIO, NamedTuple

import numpy as np

from gmrfscale.io.tiff_tiles import Tile
from gmrfscale.windows import Tiling

_KIND, _WIDTH, _HEIGHT, _OFFSETS, _LENGTHS = 254, 256, 257, 324, 325
# The tags that say how pixels are stored, which an overview repeats.
_STORAGE = {258, 259, 262, 277, 284, 317, 320, 322, 323, 338, 339, 42113}
_LONG, _LONG8 = 4, 16
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, _LONG: 4, 5: 8, 7: 1, 11: 4, 12: 8, _LONG8: 8}
_ORDER = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_NOTE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b" % (len(_ORDER), _ORDER)
# Each tile lies between its length and a copy of its last four bytes.
_FRAME = 4
_CLASSIC_BYTES = 1 << 32


class Field(NamedTuple):
    type: int
    data: bytes


Directory = dict[int, Field]


def read_directory(big_tiff: bytes) -> Directory:
    """Return the tags of the first image in a little-endian BigTIFF."""
    [start], found = struct.unpack_from("<Q", big_tiff, 8), {}
    for number in range(struct.unpack_from("<Q", big_tiff, start)[0]):
        entry = start + 8 + 20 * number
        tag, kind, count, offset = struct.unpack_from("<HHQQ", big_tiff, entry)
        size = count * _TYPE_BYTES[kind]
        at = offset if size > 8 else entry + 12
        found[tag] = Field(kind, big_tiff[at : at + size])
    return found


def _numbers(values: object, *, big: bool = False) -> Field:
    return Field(
        _LONG8 if big else _LONG, np.asarray(values).astype("<u8" if big else "<u4").tobytes()
    )


def _header(directories: list[Directory], note: bytes, *, big: bool) -> bytes:
    """Return all that precedes the tiles. Its length does not depend on the tags' values."""
    word, count = struct.Struct("<Q" if big else "<I"), struct.Struct("<Q" if big else "<H")
    magic, note = b"II+\0\x08\0\0\0" if big else b"II*\0", note + bytes(len(note) % 2)
    sizes = [count.size + len(each) * (4 + 2 * word.size) + word.size for each in directories]
    starts = np.cumsum([len(magic) + word.size + len(note), *sizes]).tolist()
    # A reader that wants only the description can stop before the long tables of tiles.
    keys = [(n, tag) for n, each in enumerate(directories) for tag in each]
    values, entries = bytearray(), {}
    for number, tag in sorted(keys, key=lambda key: key[1] in (_OFFSETS, _LENGTHS)):
        kind, data = directories[number][tag]
        entry = struct.pack("<HH", tag, kind) + word.pack(len(data) // _TYPE_BYTES[kind])
        if len(data) > word.size:
            data, values = word.pack(starts[-1] + len(values)), values + data + bytes(len(data) % 2)
        entries[number, tag] = entry + data.ljust(word.size, b"\0")
    parts = [magic, word.pack(starts[0]), note]
    for number, (each, after) in enumerate(zip(directories, [*starts[1:-1], 0], strict=True)):
        parts += [count.pack(len(each)), *(entries[number, tag] for tag in sorted(each))]
        parts.append(word.pack(after))
    return b"".join([*parts, values])


def _directories(tags: Directory, levels: list[Tiling]) -> list[Directory]:
    shared = {tag: field for tag, field in tags.items() if tag in _STORAGE} | {_KIND: _numbers(1)}
    shapes = (level.shape for level in levels[1:])
    return [dict(tags), *(shared | {_HEIGHT: _numbers(h), _WIDTH: _numbers(w)} for h, w in shapes)]


def write_tiff(
    file: BinaryIO,
    spool: BinaryIO,
    tags: Directory,
    bands: int,
    levels: list[Tiling],
    tiles: Iterable[Tile],
    *,
    cog: bool,
) -> None:
    """Write an image with these tags, in separate bands. The tiles wait in `spool`."""
    places = [np.zeros((2, bands, *level.counts), np.int64) for level in levels]
    for level, place, data in tiles:
        places[level][:, *place] = spool.tell(), len(data)
        spool.writelines([struct.pack("<I", len(data)), data, data[-_FRAME:]])
    directories, tables = _directories(tags, levels), [each.reshape(2, -1) for each in places]

    def header(start: int, big: bool) -> bytes:
        for directory, (_, lengths) in zip(directories[::-1], tables[::-1], strict=True):
            ends = start + np.cumsum(lengths + 2 * _FRAME)
            directory[_OFFSETS] = _numbers(ends - lengths - _FRAME, big=big)
            directory[_LENGTHS], start = _numbers(lengths), ends[-1]
        return _header(directories, _NOTE if cog else b"", big=big)

    big = len(header(0, False)) + spool.tell() >= _CLASSIC_BYTES
    file.write(header(len(header(0, big)), big))
    for table in tables[::-1]:
        for start, length in table.T.tolist():
            spool.seek(start)
            file.write(spool.read(length + 2 * _FRAME))
