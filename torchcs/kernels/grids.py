"""Copying blocks out of pictures, and adding them back."""

from torchcs.kernels.compiling import routine
from torchcs.kernels.symbols import Pointer
from torchcs.kernels.vectors import codelet

_RUN = 8  # numbers that are moved at once


@codelet
def _copy_run(source: Pointer, target: Pointer) -> None:
    target.grouped(_RUN)[0] = source.grouped(_RUN)[0]


@codelet
def _add_run(source: Pointer, target: Pointer) -> None:
    target.grouped(_RUN)[0] += source.grouped(_RUN)[0]


@routine
def _mirrored(i: int, n: int) -> int:
    while not 0 <= i < n:
        i = -1 - i if i < 0 else 2 * n - 1 - i
    return i


@routine
def cut_block(
    picture: Pointer,
    shape: tuple[int, int],
    top: int,
    left: int,
    block: Pointer,
    size: tuple[int, int],
) -> None:
    """Copy the block whose corner is at (top, left); the picture is mirrored at its borders."""
    (height, width), (rows, columns) = shape, size
    inside, j = top >= 0 and top + rows <= height, 0
    while j < columns:
        if j + _RUN <= columns and 0 <= left + j <= width - _RUN:
            source = picture + (left + j)
            if inside:
                for i in range(rows):
                    _copy_run(source + (top + i) * width, block + (i * columns + j))
            else:
                for i in range(rows):
                    _copy_run(
                        source + _mirrored(top + i, height) * width, block + (i * columns + j)
                    )
            j += _RUN
        else:
            source = picture + _mirrored(left + j, width)
            for i in range(rows):
                block[i * columns + j] = source[_mirrored(top + i, height) * width]
            j += 1


@routine
def add_block(
    block: Pointer,
    size: tuple[int, int],
    band: Pointer,
    shape: tuple[int, int],
    top: int,
    left: int,
) -> None:
    """Add the part of a block that lies inside `band`, which is some rows of a picture."""
    (height, width), (rows, columns) = shape, size
    first, last = max(0, -top), min(rows, height - top)
    j, end = max(0, -left), min(columns, width - left)
    corner = band + (top * width + left)
    while j + _RUN <= end:
        for i in range(first, last):
            _add_run(block + (i * columns + j), corner + (i * width + j))
        j += _RUN
    for column in range(j, end):
        for i in range(first, last):
            corner[i * width + column] += block[i * columns + column]
