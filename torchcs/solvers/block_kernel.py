"""`Prior.forward` on blocks, as one call of the block kernel."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcs.kernels.blocks import BlockShrinkage
from torchcs.kernels.fici import Settings
from torchcs.solvers.fused import exponent
from torchcs.solvers.layout import layout_of
from torchcs.solvers.problem import Problem
from torchcs.tensors import Shape, as_array
from torchcs.thresholds import FICI, Fixed
from torchcs.thresholds.fici import within
from torchcs.thresholds.rules import Schedule
from torchcs.transforms import Blocks

if TYPE_CHECKING:
    from torchcs.solvers.prior import Prior


class _Level(NamedTuple):
    """A scheduled threshold for the kernel and for the caller, and what it came from."""

    memory: Tensor
    gain: Tensor | float
    array: np.ndarray
    threshold: Tensor


class BlockKernel:
    """For one prior, and signals like `x` of one problem.

    The threshold that it returns is not zero at a kept mean, which `Prior.penalty` sees to.
    """

    def __init__(self, prior: "Prior", blocks: Blocks, problem: Problem, x: Tensor) -> None:
        self.prior, self.problem, self.blocks = prior, problem, blocks
        self.rule, self.shrinkage = prior.rule, prior.shrinkage
        self.dtype, self.batch = x.new_empty(0).numpy().dtype, tuple(x.shape[: -blocks.ndim])
        self.layout = layout_of(blocks, tuple(x.shape[-blocks.ndim :]), prior.keep_mean, self.dtype)
        self.shrink = BlockShrinkage(self.layout.tiling, x.numel(), len(self.layout.offsets[0]))
        self.weighted = not prior.weights.equals(1)
        lam = self.rule.lam if type(self.rule) is Fixed else None
        self.steady = lam is not None and len(lam.values()) == 1
        self.level: _Level | None = None

    def __call__(
        self, x: Tensor, memory: Tensor, k: int, gain: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor]:
        rule, layout, weights = self.rule, self.layout, self.layout.weights
        low = high = found = search = None
        if isinstance(rule, FICI):
            limits = rule.limits(self.prior.context(self.problem, x, gain), k)
            low, high = (
                None if limit is None else self._for_each(limit, self.batch) for limit in limits
            )
            if k % rule.every:
                found = self._for_each(memory, self.batch + layout.grids)
            else:
                search = Settings(
                    float(rule.gamma(k)), rule.overlap, rule.regions, float(rule.floor(k))
                )
                memory = torch.from_numpy(found := np.empty(self.batch + layout.grids, self.dtype))
        else:
            _, _, high, threshold = self._level(x, memory, k, gain)
        if self.weighted:
            factors = self.prior.weights(k, self.blocks.bands(x))
            weights = weights * as_array(factors, self.dtype).ravel()
        offsets, n = layout.offsets[k % len(layout.offsets)], float(exponent(self.shrinkage, k))
        shrunk = self.shrink(x.numpy(force=True), offsets, n, weights, low, high, found, search)
        if found is not None:
            threshold = within(self._against_coefficients(memory), *limits)
        return torch.from_numpy(shrunk), threshold * factors if self.weighted else threshold, memory

    def _level(self, x: Tensor, memory: Tensor, k: int, gain: Tensor | float) -> _Level:
        last = self.level
        if not self.steady or last is None or last.memory is not memory or last.gain is not gain:
            assert isinstance(self.rule, Schedule)
            level = self.rule.at(self.prior.context(self.problem, x, gain), memory, k)
            array = self._for_each(level, self.batch if level.numel() > 1 else level.shape)
            last = self.level = _Level(memory, gain, array, self._against_coefficients(level))
        return last

    def _for_each(self, value: Tensor, shape: Shape) -> np.ndarray:
        """A sample may hold several pictures, and those several blocks."""
        array = as_array(value, self.dtype)
        if array.shape != shape:
            array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
            array = np.broadcast_to(array, shape).copy()
        return array.ravel()

    def _against_coefficients(self, value: Tensor) -> Tensor:
        missing = len(self.batch) + 1 + 2 * self.blocks.ndim - value.ndim
        return value.view(*value.shape, *(1,) * missing) if value.ndim else value
