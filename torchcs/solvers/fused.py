"""Hands a prior's three operations to one CPU kernel, where that kernel does the same."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcs.tensors import Index, Shape, spread, suits_kernel, table
from torchcs.thresholds import FICI, Hard, Power, Soft
from torchcs.thresholds.rules import Context, Schedule
from torchcs.transforms import CDF97, DCT, Blocks, Transform, Wavelet

if TYPE_CHECKING:
    from torchcs.solvers.prior import Prior

_LARGEST_SIDE = 64
_LARGEST_PYRAMID = 256  # a wavelet block is one full matrix product, which soon gets dear


def shrink_blocks(
    prior: "Prior", context: Context, memory: Tensor, k: Index
) -> tuple[Tensor, Tensor, Tensor] | None:
    """What `Prior.forward` returns, or None where the torch operations must run."""
    return None
