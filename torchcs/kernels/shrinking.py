"""The shrinkage c · (1 − (t/|c|)ⁿ), which is soft at n = 1 and hard at n = ∞."""

import math

import numpy as np

from torchcs.kernels.compiling import kernel, routine
from torchcs.kernels.symbols import Pointer, Value
from torchcs.kernels.threads import in_parallel, own_room, team, workspace
from torchcs.kernels.vectors import Vector, formula, lanes, pointer, select, splat, vectors, where


def shrink(c: np.ndarray, thresholds: np.ndarray, exponent: float) -> np.ndarray:
    """Cut `c` into as many equal runs as there are thresholds, and shrink each by its own."""
    shrunk = np.empty(c.shape, c.dtype)
    space = workspace(team(c.size), 1, c.dtype)
    _shrink(c.ravel(), shrunk.ravel(), thresholds.ravel(), exponent, space)
    return shrunk


@formula
def _soft(c: Value, t: Value) -> Value:
    return c - t.call("copysign", c)


@formula
def _power(x: Value, n: Value) -> Value:
    """xⁿ for 0 ≤ x ≤ 1, by series, as LLVM would call the C library for each lane."""
    digits, bias, terms = (23, 127, 5) if x.width == 32 else (52, 1023, 11)
    magic = x.like(1.5 * 2**digits)  # adding it rounds, and leaves the integer in the last bits
    bits = x.reinterpret()
    octave = bits - x.like(math.sqrt(0.5)).reinterpret() >> digits
    rest = (bits - (octave << digits)).reinterpret()
    z = (rest - 1) / (rest + 1)
    log = z * _series(z * z, [2 / math.log(2) / (2 * i + 1) for i in range(terms)])
    log = (log + ((octave + magic.reinterpret()).reinterpret() - magic)) * n
    log = select(log < -100, -100, log)
    rounded = log + magic
    weights = [math.log(2) ** i / math.factorial(i) for i in range(terms + 3)]
    scale = (rounded.reinterpret() + bias << digits).reinterpret()
    return select(x <= 1, _series(log - (rounded - magic), weights) * scale, x)


def _series(x: Value, weights: list[float]) -> Value:
    return x.like(weights[0]) if len(weights) == 1 else _series(x, weights[1:]) * x + weights[0]


@routine
def shrink_vectors(
    source: Pointer,
    target: Pointer,
    count: int,
    level: Vector,
    weights: Pointer,
    step: int,
    n: float,
    gain: float,
) -> None:
    """Shrink vector i by the threshold `level · weights[i · step]`, and multiply by `gain`."""
    if n == 1:
        for i in range(count):
            c, t = source[i], level * weights[i * step]
            target[i] = where(abs(c) <= t, 0, _soft(c, t) * gain)
        return
    for i in range(count):
        c, t = source[i], level * weights[i * step]
        ratio = t / abs(c)
        if n == 2:
            lost = ratio * ratio
        elif n == 3:
            lost = ratio * ratio * ratio
        elif n == math.inf:
            lost = ratio * 0
        else:
            lost = _power(ratio, n)
        target[i] = where(abs(c) <= t, 0, (c - c * lost) * gain)


@routine
def shrink_run(
    source: Pointer, target: Pointer, length: int, level: Pointer, n: float, spare: Pointer
) -> None:
    """Shrink `length` numbers by `level[0]`, into other memory. `spare` has room for a vector."""
    width, one = lanes(source), splat(spare, 1)
    shrink_vectors(vectors(source), vectors(target), length // width, one, level, 0, n, 1.0)
    if length < width:
        for i in range(width):
            spare[i] = source[i] if i < length else 0
        shrink_vectors(vectors(spare), vectors(spare), 1, one, level, 0, n, 1.0)
        for i in range(length):
            target[i] = spare[i]
    elif length % width:
        last = length - width
        shrink_vectors(vectors(source + last), vectors(target + last), 1, one, level, 0, n, 1.0)


@routine
def _shrink_part(
    part: int,
    parts: int,
    c: Pointer,
    out: Pointer,
    size: int,
    levels: np.ndarray,
    n: float,
    space: np.ndarray,
) -> None:
    length, first, last = size // len(levels), size * part // parts, size * (part + 1) // parts
    for run in range(first // length, (last + length - 1) // length):
        start, stop = max(first, run * length), min(last, (run + 1) * length)
        shrink_run(
            c + start, out + start, stop - start, pointer(levels) + run, n, own_room(space, part)
        )


@kernel
def _shrink(
    c: np.ndarray, out: np.ndarray, levels: np.ndarray, n: float, space: np.ndarray
) -> None:
    in_parallel(_shrink_part, len(space), (pointer(c), pointer(out), len(c), levels, n, space))
