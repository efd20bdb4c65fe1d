"""Wavelet transforms of whole pictures, on a strip of rows at a time."""

import functools

import numpy as np

from torchcs.kernels.compiling import kernel, routine
from torchcs.kernels.strips import into_columns, into_lanes
from torchcs.kernels.symbols import Pointer
from torchcs.kernels.threads import GRAIN, in_parallel, team, workspace
from torchcs.kernels.vectors import aligned, lanes, pointer, vectors

Bank = tuple[tuple[float, ...], tuple[float, ...], bool]


def pyramid(x: np.ndarray, bank: Bank, depth: int, *, inverse: bool) -> np.ndarray:
    """Split the last two axes `depth` times into Mallat's layout, or merge them from it.

    `bank` holds the taps for even and for odd places, and whether the borders are periodic.
    """
    height, width = x.shape[-2:]
    out, between = np.empty(x.shape, x.dtype), np.empty(x.size, x.dtype)
    taps, levels, tables = _plan(height, width, bank, depth, inverse, x.dtype)
    space = workspace(team(x.size), 2 * max(height, width) + 8, x.dtype)
    _wavelet_pyramid(
        x.ravel(), between, out.ravel(), (height, width), taps, levels, tables, inverse, space
    )
    return out


@functools.lru_cache(maxsize=32)
def _plan(
    height: int, width: int, bank: Bank, depth: int, inverse: bool, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The taps; each level's height, width and place in the tables; and those tables."""
    even, odd, periodic = bank
    levels, tables = [], []
    for _ in range(depth):
        places = []
        for n in (width, height):
            places.append(sum(map(len, tables)))
            tables.append(_line(n, len(even) // 2, periodic, inverse))
        levels.append((height, width, *places))
        height, width = (height + 1) // 2, (width + 1) // 2
    taps = np.array([even, odd], dtype).T.ravel()
    return taps, np.array(levels[::-1] if inverse else levels, np.intp), np.concatenate(tables)


def _line(n: int, reach: int, periodic: bool, inverse: bool) -> np.ndarray:
    """How many samples are filtered; the order of the results; the sources of the extended line."""
    filtered = n - n % 2 if periodic or n == 1 else n
    i = np.arange(-reach, n + reach + 8)
    if periodic or n == 1:
        i = i % max(filtered, 1)
    else:
        i = np.minimum(i % (2 * n - 2), -i % (2 * n - 2))
    evens_first = np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)])
    source, order = (
        (evens_first.argsort(), np.arange(n)) if inverse else (np.arange(n), evens_first)
    )
    return np.concatenate([[filtered, source[-1]], order, source[i]]).astype(np.intp)


@routine
def _filter(x: Pointer, source: Pointer, taps: Pointer, count: int, out: Pointer, n: int) -> None:
    """Four outputs at a time share their loads, and keep the multipliers busy."""
    for i in range(0, n, 4):
        x0, x1, x2, x3 = x[source[i]], x[source[i + 1]], x[source[i + 2]], x[source[i + 3]]
        a, b, c, d = x0 * taps[0], x1 * taps[1], x2 * taps[0], x3 * taps[1]
        for j in range(1, count):
            x0, x1, x2, x3 = x1, x2, x3, x[source[i + j + 3]]
            even, odd = taps[2 * j], taps[2 * j + 1]
            a, b, c, d = a + x0 * even, b + x1 * odd, c + x2 * even, d + x3 * odd
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d


@routine
def _rows_part(
    part: int,
    parts: int,
    source: tuple,
    target: tuple,
    pictures: tuple[int, int, int, int],
    taps: np.ndarray,
    line: Pointer,
    space: np.ndarray,
) -> None:
    """Filter the rows, and write them as columns. Doing that twice covers both axes."""
    (x, coarse, coarse_rows, coarse_columns, stride), (out, step) = source, target
    count, area, height, width = pictures
    strip = aligned(pointer(space) + part * space.shape[1])
    n = lanes(strip)
    filtered, across = strip + width * n, (height + n - 1) // n
    for i in range(count * across * part // parts, count * across * (part + 1) // parts):
        picture, top = i // across * area, i % across * n
        rows, start = min(n, height - top), picture + top * stride
        # The way back reads the approximation from the level before, and the details from x.
        mine = min(rows, coarse_rows - top)
        skip = coarse_columns if mine == rows else 0
        into_lanes(x + start + skip, stride, rows, width - skip, strip + skip * n)
        if skip:
            into_lanes(coarse + start, stride, rows, skip, strip)
        else:
            for lane in range(mine):
                for j in range(coarse_columns):
                    strip[j * n + lane] = coarse[start + lane * stride + j]
        _filter(
            vectors(strip),
            line + 2 + width,
            pointer(taps),
            len(taps) // 2,
            vectors(filtered),
            line[0],
        )
        if line[0] < width:
            vectors(filtered)[width - 1] = vectors(strip)[line[1]]
        into_columns(filtered, line + 2, width, out + picture + top, step, rows)


@kernel
def _wavelet_pyramid(
    x: np.ndarray,
    between: np.ndarray,
    out: np.ndarray,
    shape: tuple[int, int],
    taps: np.ndarray,
    levels: np.ndarray,
    tables: np.ndarray,
    inverse: bool,
    space: np.ndarray,
) -> None:
    area, stride, turned, done = shape[0] * shape[1], shape[1], pointer(between), pointer(out)
    for i in range(len(levels)):
        level, count = pointer(levels) + 4 * i, len(x) // area
        height, width = level[0], level[1]
        threads = len(space) if count * height * width >= 2 * GRAIN else 1
        corner = ((height + 1) // 2, (width + 1) // 2) if inverse and i else (0, 0)
        source = (pointer(x) if inverse or not i else done, done, corner[0], corner[1], stride)
        rows = source, (turned, height), (count, area, height, width)
        in_parallel(_rows_part, threads, (*rows, taps, pointer(tables) + level[2], space))
        columns = (turned, turned, 0, 0, height), (done, stride), (count, area, width, height)
        in_parallel(_rows_part, threads, (*columns, taps, pointer(tables) + level[3], space))
