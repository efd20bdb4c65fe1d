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
_ROOT_HALF = 0.5**0.5  # the deviation of two values that lie 1 apart


Settings = tuple[float, float, float, float]  # Γ, the overlap, the regions and the floor's share


def thresholds(values: np.ndarray, settings: Settings) -> np.ndarray:
    """The threshold for the magnitudes along the last axis."""
    n, found = values.shape[-1], np.empty(values.shape[:-1], values.dtype)
    if n > LONGEST_IN_LANES:
        found.ravel()[:] = [search_long(row, *settings) for row in values.ravel().reshape(-1, n)]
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
    left, start = filled(floor, regions), s[0]
    n = total = squares = upper = lower = filled(floor, 0)
    growing = left < 0  # where the window has two values or more
    for i in range(1, size):
        before, value = s[i - 1], s[i]
        d, n = value - start, n + 1
        total, squares = total + d, squares + d * d
        mean = total / n
        reach = gamma * sqrt(maximum((squares - total * mean) / (n - 1), 0))
        upper, lower = minimum(upper, mean + reach), maximum(lower, mean - reach)
        closed = (upper - lower < 2 * overlap * reach) & growing & (left > 0)
        threshold, left = where(closed, value, threshold), where(closed, left - 1, left)
        if not anywhere(left > 0):
            break
        # The other lanes begin a window of these two values, which cannot close. Seeing to them
        # last means that a step need not wait for the square root of the step before.
        d = value - before
        start, n = where(growing, start, before), where(growing, n, 2)
        total, squares = where(growing, total, d), where(growing, squares, d * d)
        upper = where(growing, upper, d * (0.5 + gamma * _ROOT_HALF))
        lower = where(growing, lower, d * (0.5 - gamma * _ROOT_HALF))
        growing = (before > floor) & ~closed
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
