"""Checking the framing of a MATLAB 5 file before SciPy reads it.

SciPy lists a truncated file without complaint, and an unknown type code crashes the process.
"""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from torchcs.io.errors import damaged
from torchcs.io.limits import check_length

_HEADER_LENGTH = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS = 5, 15
_COMPLEX_FLAG = 0x800
_CHUNK = 16_384


def check_elements(path: Path) -> None:
    """Refuse a file whose variables overrun it, fail their checksum or are framed wrongly."""
    size = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_LENGTH).endswith(b"IM") else ">II")
        while file.tell() < size:
            check_length(path, needed=file.tell() + tag.size, present=size)
            kind, length = tag.unpack(file.read(tag.size))
            end = file.tell() + length
            check_length(path, needed=end, present=size)
            if kind == _COMPRESSED:
                _verify_checksum(file, end)
            elif kind == _MATRIX and length and not _is_well_framed(file, end, tag):
                raise damaged(path, "a variable's parts do not match its type")
            file.seek(end)


def _verify_checksum(file: BinaryIO, end: int) -> None:
    stream = zlib.decompressobj()
    while chunk := file.read(min(_CHUNK, end - file.tell())):
        stream.decompress(chunk)


def _is_well_framed(file: BinaryIO, end: int, tag: struct.Struct) -> bool:
    file.seek(tag.size, 1)
    flags, _ = tag.unpack(file.read(tag.size))
    matlab_class = flags & 0xFF
    if not _SPARSE_CLASS <= matlab_class <= _LAST_NUMERIC_CLASS:
        return True  # Cells, structs and text are never loaded.
    # Dimensions, name and values; then a sparse matrix's two indices and the imaginary part.
    for _ in range(3 + 2 * (matlab_class == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)):
        kind, length = tag.unpack(file.read(tag.size))
        if kind & 0xFFFF not in _PLAIN_TYPES:
            return False
        if kind <= 0xFFFF:  # Otherwise the data is short enough to lie within the tag.
            file.seek(length + -length % 8, 1)
    return file.tell() < end + 8
