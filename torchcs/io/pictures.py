"""Reading and writing pictures without losing depth, alpha, colour profile or resolution."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcs.io.atomic import atomic_write
from torchcs.io.bitmaps import read_bitmap, write_bitmap
from torchcs.io.errors import FileError, describe_shape, reading
from torchcs.io.limits import DEFAULT_LIMIT
from torchcs.io.raster import Picture, full_scale
from torchcs.io.tiff import read_tiff, write_tiff

__all__ = ["PICTURE_SUFFIXES", "Picture", "read_picture", "write_picture"]

# Without a handler, these libraries' remarks would go to stderr beside our one-line errors.
logging.getLogger("tifffile").addHandler(logging.NullHandler())
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())

_FORMATS = {
    ".png": "PNG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".bmp": "BMP",
    ".webp": "WebP",
}
_SIGNATURES = {
    "PNG": (b"\x89PNG",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "JPEG": (b"\xff\xd8\xff",),
    "BMP": (b"BM",),
    "WebP": (b"RIFF",),
}
PICTURE_SUFFIXES = frozenset(_FORMATS)


class _Capacity(NamedTuple):
    depths: tuple[str, ...]
    modes: tuple[str, ...]
    alpha: bool
    side: int


_CAPACITIES = {
    "PNG": _Capacity(("uint8", "uint16"), ("grey", "RGB"), alpha=True, side=2**31 - 1),
    "JPEG": _Capacity(("uint8",), ("grey", "RGB", "CMYK"), alpha=False, side=65_500),
    "BMP": _Capacity(("uint8",), ("grey", "RGB"), alpha=False, side=2**31 - 1),
    "WebP": _Capacity(("uint8",), ("grey", "RGB"), alpha=True, side=16_383),
}


def read_picture(path: str | Path, *, limit: int = DEFAULT_LIMIT) -> Picture:
    """Read a PNG, TIFF, JPEG, BMP or WebP file of at most ``limit`` values."""
    path = Path(path)
    with reading(path):
        kind = identify(path)
        if kind == "TIFF":
            return read_tiff(path, limit=limit)
        return read_bitmap(path, kind, limit=limit)


def write_picture(path: str | Path, picture: Picture) -> None:
    """Write atomically, in the format of the suffix; refuse one that cannot hold the picture."""
    path = Path(path)
    picture, kind = check_picture(path, picture), _FORMATS[path.suffix.lower()]
    with atomic_write(path) as temporary:
        if kind == "TIFF":
            write_tiff(temporary, picture)
        else:
            write_bitmap(temporary, picture, kind)


def check_picture(path: Path, picture: Picture) -> Picture:
    """Return the picture as the format of ``path`` takes it; refuse or warn of any loss."""
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        raise FileError(f"cannot write {path}: end its name in one of {', '.join(_FORMATS)}")
    if kind != "TIFF":
        picture = _fit(path, picture, kind)
    # The warnings name no file, so that a folder of them gives one warning.
    if kind == "JPEG":
        warnings.warn("JPEG is lossy and alters every pixel; write PNG or TIFF", stacklevel=1)
    if kind == "BMP" and picture.icc_profile:
        warnings.warn("BMP drops the colour profile; write PNG to keep it", stacklevel=1)
    return picture


def identify(path: Path) -> str:
    """Name the format by the file's first bytes, since suffixes are often wrong."""
    with path.open("rb") as file:
        start = file.read(4)
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    raise FileError(f"{path} is not a PNG, TIFF, JPEG, BMP or WebP picture; save it as one")


def _fit(path: Path, picture: Picture, kind: str) -> Picture:
    """Return the picture as a single-page format takes it, or name what would be lost."""
    capacity = _CAPACITIES[kind]
    pages, height, width, _ = picture.pixels.shape
    depth = picture.pixels.dtype
    if pages > 1:
        excess = f"{pages} pages"
    elif depth.name not in capacity.depths:
        excess = f"{depth.name} pixels"
    elif picture.mode not in capacity.modes:
        excess = f"{picture.mode} pixels"
    elif max(height, width) > capacity.side:
        excess = f"{describe_shape((height, width))} pixels"
    elif picture.alpha is None or capacity.alpha:
        return picture
    elif np.all(picture.alpha == full_scale(depth)):
        return replace(picture, alpha=None)
    else:
        excess = "an alpha channel"
    raise FileError(f"cannot write {path}: {kind} cannot hold {excess}; use .tif")
