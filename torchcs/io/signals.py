"""Pictures and arrays in the one layout that is solved, and the way back into a file."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcs.io.arrays import ARRAY_SUFFIXES, read_array, write_array
from torchcs.io.errors import FileError, describe_shape
from torchcs.io.limits import DEFAULT_LIMIT, check_limit
from torchcs.io.pictures import PICTURE_SUFFIXES, check_picture, read_picture, write_picture
from torchcs.io.raster import Mode, Picture
from torchcs.io.tables import TABLE_SUFFIXES

SIGNAL_SUFFIXES = PICTURE_SUFFIXES | ARRAY_SUFFIXES


@dataclass(frozen=True, eq=False)
class Form:
    """What turns values of ``(samples, channels, *signal)`` back into the file they came from.

    Attributes:
        shape: Of the array in the file, which has any channels last.
        dtype: The name of its type.
        mode: What the channels mean, or ``None`` if the file was not a picture.

    The other attributes are those of a ``Picture``.
    """

    shape: tuple[int, ...]
    dtype: str
    mode: Mode | None = None
    alpha: np.ndarray | None = None
    icc_profile: bytes | None = None
    resolution: tuple[float, float] | None = None


def read_signals(
    path: Path, *, variable: str | None = None, ndim: int | None = None, limit: int = DEFAULT_LIMIT
) -> tuple[np.ndarray, Form]:
    """Read a picture or an array as ``(samples, channels, *signal)``; see ``arrange``."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        array = read_dense(path, variable=variable, limit=limit)
        if array.ndim < (ndim or 1):
            raise FileError(f"{path} is {describe_shape(array.shape)}, which has too few axes")
        return arrange(array, ndim), Form(array.shape, array.dtype.name)
    if path.suffix.lower() in TABLE_SUFFIXES:
        raise FileError(f"{path} is a table, which only inpaint reads; save it as .npy or .mat")
    if variable is not None:
        raise FileError(f"{path} is a picture and has no variables; leave out ':{variable}'")
    if ndim not in (None, 2):
        raise FileError(f"{path} is a picture, which has two axes; leave out --ndim")
    picture = read_picture(path, limit=limit)
    pages, height, width, channels = picture.pixels.shape
    shape = (pages,) * (pages > 1) + (height, width) + (channels,) * (channels > 1)
    depth = picture.pixels.dtype.name
    form = Form(shape, depth, picture.mode, picture.alpha, picture.icc_profile, picture.resolution)
    return np.moveaxis(picture.pixels, -1, 1), form


def read_dense(
    path: Path, *, variable: str | None = None, limit: int = DEFAULT_LIMIT
) -> np.ndarray:
    """Read an array, filling in the zeros of a sparse one."""
    array = read_array(path, variable=variable, limit=limit)
    if isinstance(array, np.ndarray):
        return array
    check_limit(path, math.prod(array.shape), limit=limit)
    return array.toarray()


def arrange(array: np.ndarray, ndim: int | None = None) -> np.ndarray:
    """View an array as ``(samples, channels, *signal)``, its last ``ndim`` axes being the signal.

    By default a row or a column is one signal. A last axis that is the shortest of three
    holds channels; otherwise the last two axes are pictures.
    """
    if ndim is None:
        lengths = squeezed(array.shape)
        if len(lengths) < 2:
            return array.reshape(1, 1, -1)
        array, ndim = array.reshape(lengths), 2
        if array.ndim > 2 and lengths[-1] <= min(lengths[-3:]) and lengths[-1] != lengths[-2]:
            return np.moveaxis(array.reshape(-1, *lengths[-3:]), -1, 1)
    return array.reshape(-1, 1, *array.shape[-ndim:])


def align(
    array: np.ndarray, shape: tuple[int, ...], form: Form, *, broadcast: bool = False
) -> np.ndarray | None:
    """View a mask or a reference like values of ``shape``; ``None`` if it does not fit them.

    Its samples and channels may come before the signal or after it. With ``broadcast``, one
    array may stand for all the samples or all the channels.
    """
    samples, channels, *signal = shape
    lengths, counts = squeezed(array.shape), [(samples, channels)]
    if lengths == squeezed(form.shape):
        return np.moveaxis(array.reshape(samples, *signal, channels), -1, 1)
    for s, c in counts + [(1, 1), (samples, 1), (1, channels)] * broadcast:
        if lengths == squeezed((s, c, *signal)):
            return array.reshape(s, c, *signal)
        if lengths == squeezed((*signal, s, c)):
            return np.moveaxis(array.reshape(*signal, s, c), (-2, -1), (0, 1))
    return None


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape without its axes of length 1, which MATLAB and BART add freely."""
    return tuple(length for length in shape if length != 1)


def check_signals(path: Path, shape: tuple[int, ...], form: Form) -> None:
    """Refuse now, before any work is done, what ``write_signals`` would refuse or warn of."""
    if path.suffix.lower() in PICTURE_SUFFIXES:
        blank = np.broadcast_to(np.zeros((), _depth(path, form)), shape)
        check_picture(path, _picture(path, blank, form))
    elif path.suffix.lower() not in ARRAY_SUFFIXES:
        raise FileError(f"cannot write {path}: only a table can be written as a table; use .npy")


def write_signals(path: Path, values: np.ndarray, form: Form) -> list[str]:
    """Write an array as it is, or a picture at its own depth. Return what the user should know.

    Values that never were a picture become 8 bits, scaled by ``white_level``; TIFF keeps floats.
    """
    if path.suffix.lower() in ARRAY_SUFFIXES:
        write_array(path, np.moveaxis(values, 1, -1).reshape(form.shape))
        return [] if form.alpha is None else ["an array holds no transparency; .png keeps it"]
    notes, depth = [], _depth(path, form)
    if np.iscomplexobj(values):
        values = np.abs(values)
    if form.mode is None and depth.kind != "f" and depth != form.dtype:
        if (white := white_level(values)) not in (1, 255):
            notes.append(f"white in the picture stands for {white:.4g}; .tif keeps the values")
        if values.min() < -white / 4:
            notes.append("negative values are black in the picture; .tif keeps them")
        values = values * (np.iinfo(depth).max / white)
    if depth.kind in "iu" and values.dtype != depth:
        values = np.rint(values).clip(np.iinfo(depth).min, np.iinfo(depth).max)
    write_picture(path, _picture(path, values.astype(depth, copy=False), form))
    return notes


def white_level(values: np.ndarray) -> float:
    """Guess the value of white: 1 or 255 if the largest value is near it, else that value."""
    sizes = np.abs(values)
    top = float(sizes.max())
    for usual in (1.0, 255.0):
        # A reconstruction overshoots at edges, but only in a few places.
        if usual / 4 < top < usual * 1.5 and np.mean(sizes > usual * 1.1) < 0.002:
            return usual
    return top or 1.0


def _depth(path: Path, form: Form) -> np.dtype:
    if form.mode is not None or form.dtype in ("uint8", "uint16"):
        return np.dtype(form.dtype)
    return np.dtype(np.float32 if path.suffix.lower() in (".tif", ".tiff") else np.uint8)


def _picture(path: Path, values: np.ndarray, form: Form) -> Picture:
    if values.ndim != 4:
        raise FileError(f"cannot write {path}: the result is not a picture; use .npy or .mat")
    modes: dict[int, Mode] = {1: "grey", 3: "RGB"}
    mode = form.mode or modes.get(values.shape[1], "multiband")
    return Picture(np.moveaxis(values, 1, -1), form.alpha, mode, form.icc_profile, form.resolution)
