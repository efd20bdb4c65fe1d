"""Turning rows into lanes, so that one instruction works on the same place in many rows."""

from torchcs.kernels.compiling import routine
from torchcs.kernels.symbols import Pointer, Value
from torchcs.kernels.vectors import codelet, lanes, vectors, width_of


def _transposed(rows: list[Value]) -> list[Value]:
    """First within each 128 bits, where shuffles are cheapest, then between those."""
    n, near = len(rows), 128 // rows[0].width
    half = near // 2
    for _ in range(near.bit_length() - 1):
        zipped = [i // near * near + i % near // 2 + i % 2 * n for i in range(n)]
        pairs = [(i // near * near + i % near // 2, i % 2 * half) for i in range(n)]
        rows = [rows[i].shuffle(rows[i + half], [j + skip for j in zipped]) for i, skip in pairs]
    far = near
    while far < n:
        low = [j - far + n if j & far else j for j in range(n)]
        high = [j + far for j in low]
        rows = [rows[i & ~far].shuffle(rows[i | far], high if i & far else low) for i in range(n)]
        far *= 2
    return rows


@codelet
def _transpose(source: Pointer, stride: Value, target: Pointer, step: Value) -> None:
    n = width_of(source)
    rows = [(source + i * stride).grouped(n)[0] for i in range(n)]
    for i, column in enumerate(_transposed(rows)):
        (target + i * step).grouped(n)[0] = column


@routine
def into_lanes(rows: Pointer, stride: int, count: int, length: int, strip: Pointer) -> None:
    """Vector i of `strip` gets number i of `count` rows. Spare lanes repeat the last row."""
    n = lanes(rows)
    whole = length - length % n if count == n else 0
    for i in range(0, whole, n):
        _transpose(rows + i, stride, strip + i * n, n)
    for lane in range(n):
        row = rows + min(lane, count - 1) * stride
        for i in range(whole, length):
            strip[i * n + lane] = row[i]


@routine
def out_of_lanes(strip: Pointer, rows: Pointer, stride: int, count: int, length: int) -> None:
    """Undo `into_lanes`."""
    n = lanes(rows)
    whole = length - length % n if count == n else 0
    for i in range(0, whole, n):
        _transpose(strip + i * n, n, rows + i, stride)
    for lane in range(count):
        for i in range(whole, length):
            rows[lane * stride + i] = strip[i * n + lane]


@routine
def into_columns(
    strip: Pointer, order: Pointer, length: int, target: Pointer, stride: int, count: int
) -> None:
    """Row i of `target` gets the first `count` lanes of vector `order[i]`."""
    n = lanes(strip)
    if count == n:
        for i in range(length):
            vectors(target + i * stride)[0] = vectors(strip)[order[i]]
    else:
        for lane in range(count):
            for i in range(length):
                target[i * stride + lane] = strip[order[i] * n + lane]
