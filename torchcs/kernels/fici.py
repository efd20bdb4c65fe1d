"""The FICI search: short rows side by side in the lanes, and long ones by sorting a small part."""

import numpy as np

from torchcs.kernels.compiling import kernel, routine
from torchcs.kernels.fici_long import search_long
from torchcs.kernels.sorting import network, sort_magnitudes
from torchcs.kernels.strips import into_lanes
from torchcs.kernels.symbols import Pointer
from torchcs.kernels.threads import in_parallel, own_room, team, workspace
from torchcs.kernels.vectors import (
    Vector,
    anywhere,
    filled,
    lanes,
    maximum,
    minimum,
    pointer,
    sqrt,
    vectors,
    where,
)

LONGEST_IN_LANES = 1024


Settings = tuple[float, float, float, float]  # Γ, the overlap, the regions and the floor's share


def thresholds(values: np.ndarray, settings: Settings) -> np.ndarray:
    """The threshold for the magnitudes along the last axis."""
    n, found = values.shape[-1], np.empty(values.shape[:-1], values.dtype)
    if n > LONGEST_IN_LANES:
        found.flat = [search_long(row, *settings) for row in values.ravel().reshape(-1, n)]
    else:
        space = workspace(team(4 * values.size), n, values.dtype)
        _fici_search(values.ravel(), found.ravel(), network(n), settings, space)
    return found


@routine
def search_lanes(
    c: Pointer, s: Pointer, size: int, pairs: np.ndarray, settings: Settings
) -> Vector:
    """Each lane's threshold for `size` vectors `c`. Their sorted magnitudes are left in `s`."""
    gamma, overlap, regions, share = settings
    sort_magnitudes(c, s, size, pointer(pairs), len(pairs))
    floor = threshold = s[size - 1] * share
    left = filled(floor, regions)
    n = start = total = squares = upper = lower = filled(floor, 0)
    for i in range(size):
        value = s[i]
        start = where(n > 0, start, value)
        n = where(value > floor, n + 1, n)
        d = value - start
        total += d
        squares += d * d
        mean = total / n
        reach = gamma * sqrt(maximum((squares - total * mean) / (n - 1), 0))
        upper = where(n > 2, minimum(upper, mean + reach), mean + reach)
        lower = where(n > 2, maximum(lower, mean - reach), mean - reach)
        closed = (upper - lower < 2 * overlap * reach) & (n > 1) & (left > 0)
        threshold, left = where(closed, value, threshold), where(closed, left - 1, left)
        if not anywhere(left > 0):
            break
        start, n = where(closed, value, start), where(closed, 1, n)
        total, squares = where(closed, 0, total), where(closed, 0, squares)
    return threshold


@routine
def _search_part(
    part: int,
    parts: int,
    values: np.ndarray,
    found: np.ndarray,
    pairs: np.ndarray,
    settings: Settings,
    space: np.ndarray,
) -> None:
    strip = own_room(space, part)
    size, last = len(values) // len(found), len(found) * (part + 1) // parts
    for first in range(len(found) * part // parts, last, lanes(strip)):
        count, s = min(lanes(strip), last - first), vectors(strip)
        into_lanes(pointer(values) + first * size, size, count, size, strip)
        s[0] = search_lanes(s, s, size, pairs, settings)
        for lane in range(count):
            found[first + lane] = strip[lane]


@kernel
def _fici_search(
    values: np.ndarray,
    found: np.ndarray,
    pairs: np.ndarray,
    settings: Settings,
    space: np.ndarray,
) -> None:
    in_parallel(_search_part, len(space), (values, found, pairs, settings, space))
