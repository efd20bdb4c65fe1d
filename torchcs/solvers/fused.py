"""Hands a prior's operations to a CPU kernel, where that kernel does the same."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from torchcs.tensors import Index, Shape, is_concrete, suits_kernel
from torchcs.thresholds import FICI, Hard, Power, Shrinkage, Soft
from torchcs.thresholds.fici import within
from torchcs.thresholds.rules import Context, Falling, Fixed
from torchcs.transforms import CDF97, DCT, Blocks, Wavelet

if TYPE_CHECKING:
    from torchcs.solvers.prior import Prior

_LARGEST_SIDE = 64  # of a block; a longer line is not worth a matrix product
_SHORTEST_ROW = 32  # of coefficients; a shorter one would leave most lanes empty


def shrink_coefficients(
    shrinkage: Shrinkage, c: Tensor, threshold: Tensor, k: Index
) -> Tensor | None:
    """What the shrinkage returns, or None where the torch operations must run."""
    if not is_concrete(c) or c.shape[-1] < _SHORTEST_ROW:
        return None
    exponent = _exponent(shrinkage, k)
    if exponent is None or not suits_kernel(c, threshold, exponent):
        return None
    values = c.numpy(force=True)
    levels = _array(threshold, values)
    if levels.size > 1:
        levels = levels.reshape((1,) * (c.ndim - levels.ndim) + levels.shape)
        varying = max(axis for axis, n in enumerate(levels.shape) if n > 1) + 1
        if varying == c.ndim:
            return None
        if levels.shape[:varying] != values.shape[:varying]:
            levels = np.broadcast_to(levels, values.shape[:varying] + levels.shape[varying:]).copy()
    from torchcs.kernels.shrinking import shrink

    return torch.from_numpy(shrink(values, levels, float(exponent)))


def shrink_blocks(
    prior: "Prior", context: Context, memory: Tensor, k: Index
) -> tuple[Tensor, Tensor, Tensor] | None:
    """What `Prior.forward` returns, or None where the torch operations must run.

    The threshold is not set to zero at a kept mean, which `Prior.penalty` does by itself.
    """
    x, blocks = context.x, context.transform
    if type(blocks) is not Blocks or not is_concrete(x) or not isinstance(k, int):
        return None
    rule, exponent, weights = prior.rule, _exponent(context.shrinkage, k), prior.weights
    if exponent is None or not _fusable(blocks) or _watched(rule) or not suits_kernel(x):
        return None
    factors = None if weights.equals(1) else weights(k, blocks.bands(x))
    gamma = floor = None
    if type(rule) is FICI:
        (low, high), gamma, floor = rule.limits(context, k), rule.gamma(k), rule.floor(k)
    elif type(rule) is Fixed or type(rule) is Falling:
        low, high = None, rule.at(context, memory, k)
    else:
        return None
    if not suits_kernel(x, exponent, factors, low, high, gamma, floor, memory):
        return None
    from torchcs.kernels import blocks as kernel
    from torchcs.solvers.layout import layout_of

    values = x.numpy(force=True)
    batch, shape = values.shape[: -blocks.ndim], values.shape[-blocks.ndim :]
    layout = layout_of(blocks, shape, prior.keep_mean, values.dtype)
    found = search = None
    if type(rule) is FICI and gamma is not None and floor is not None:
        if k % rule.every == 0:
            search = kernel.Settings(float(gamma), rule.overlap, rule.regions, float(floor))
            memory = torch.from_numpy(found := np.empty(batch + layout.grids, values.dtype))
        else:
            found = _per_picture(memory, batch + layout.grids, values, shared=False)
    shrunk = kernel.shrink_blocks(
        values,
        layout.tiling,
        layout.offsets[k % len(layout.offsets)],
        exponent=float(exponent),
        weights=layout.weights
        if factors is None
        else layout.weights * _array(factors, values).ravel(),
        low=None if low is None else _per_picture(low, batch, values),
        high=None if high is None else _per_picture(high, batch, values),
        found=found,
        search=search,
    )
    threshold = memory if found is not None or high is None else high
    if threshold.ndim:
        threshold = threshold.view(
            threshold.shape + (1,) * (x.ndim + blocks.ndim + 1 - threshold.ndim)
        )
    if found is not None:
        threshold = within(threshold, low, high)
    return torch.from_numpy(shrunk), threshold if factors is None else threshold * factors, memory


def _exponent(shrinkage: Shrinkage, k: Index) -> Tensor | float | None:
    """The n for which the shrinkage is c · (1 − (t/|c|)ⁿ), if there is one."""
    if _watched(shrinkage):
        return None
    if type(shrinkage) is Power:
        n = shrinkage.n
        return None if n.by_band else n(k)
    return 1.0 if type(shrinkage) is Soft else math.inf if type(shrinkage) is Hard else None


def _fusable(blocks: Blocks) -> bool:
    basis = blocks.transform
    known = type(basis) in (DCT, CDF97, Wavelet) and not _watched(basis) and not _watched(blocks)
    return known and blocks.ndim <= 2 and max(blocks.size) <= _LARGEST_SIDE


def _watched(part: nn.Module) -> bool:
    """A kernel would skip the part's hooks."""
    return bool(part._forward_hooks or part._forward_pre_hooks)


def _array(value: Tensor | float, like: np.ndarray) -> np.ndarray:
    return np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value, like.dtype)


def _per_picture(
    value: Tensor, batch: Shape, like: np.ndarray, *, shared: bool = True
) -> np.ndarray:
    """A per-sample tensor for each picture, of which a sample may have several; or one for all."""
    array = _array(value, like)
    if array.shape == batch or (shared and array.size == 1):
        return array
    return np.broadcast_to(
        array.reshape(array.shape + (1,) * (len(batch) - array.ndim)), batch
    ).copy()
