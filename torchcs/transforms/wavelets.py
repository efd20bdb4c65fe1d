"""Decimated wavelet transforms, in Mallat's layout: only the approximation is split again."""

from typing import Any

import pywt
import torch
from torch import Tensor

from torchcs.parts import count
from torchcs.tensors import Index, Shape, as_float, axes, suits_kernel, table
from torchcs.transforms.base import Transform
from torchcs.transforms.filterbank import FilterBank

_NAMED_LEVELS = 8  # levels below this depth share their sub-band labels when `levels` is None


class _Pyramid(Transform):
    def __init__(self, analysis: FilterBank, levels: int | None, ndim: int) -> None:
        super().__init__(ndim=ndim)
        self.analysis = analysis
        self.levels = None if levels is None else count("levels", levels)
        self.band_count = 1 + (2**ndim - 1) * (levels or _NAMED_LEVELS)

    def forward(self, x: Tensor, k: Index = 0) -> Tensor:
        return self._split(as_float(x), self.depth(self.signal_shape(x)))

    def adjoint(self, c: Tensor, shape: Shape | None = None, k: Index = 0) -> Tensor:
        return self._merge(c, self.depth(self.signal_shape(c)), self.analysis, transposed=True)

    def bands(self, x: Tensor) -> Tensor:
        shape = self.signal_shape(x)
        return _labels(x, shape, self.depth(shape), self.levels or _NAMED_LEVELS)

    def depth(self, shape: Shape) -> int:
        deepest = (max(shape) - 1).bit_length()
        return min(self.levels or deepest, deepest)

    def _split(self, x: Tensor, depth: int) -> Tensor:
        if depth == 0:
            return x
        for axis in axes(self.ndim):
            x = self.analysis.apply(x, axis)
            x = x.index_select(axis, _evens_first(x, x.shape[axis], False))
        x[self._corner(x)] = self._split(x[self._corner(x)].clone(), depth - 1)
        return x

    def _merge(self, c: Tensor, depth: int, bank: FilterBank, *, transposed: bool) -> Tensor:
        c = as_float(c)
        if depth == 0:
            return c
        approximation = self._merge(c[self._corner(c)], depth - 1, bank, transposed=transposed)
        c = c.clone()
        c[self._corner(c)] = approximation
        for axis in axes(self.ndim):
            c = c.index_select(axis, _evens_first(c, c.shape[axis], True))
            c = bank.apply(c, axis, transposed=transposed)
        return c

    def _corner(self, c: Tensor) -> tuple[Any, ...]:
        return (..., *(slice((n + 1) // 2) for n in c.shape[-self.ndim :]))

    def extra_repr(self) -> str:
        return f"levels={self.levels}, ndim={self.ndim}"


class Wavelet(_Pyramid):
    """An orthogonal PyWavelets wavelet, periodic at the borders and orthogonal at any size.

    A level of odd length passes its last sample into the approximation unfiltered, which lets a
    little of the mean into the coarser details. `levels=None` splits until one approximation
    coefficient is left.
    """

    def __init__(self, name: str = "db4", *, levels: int | None = None, ndim: int = 2) -> None:
        low, high = orthogonal_filters(name)
        # The zeros place the taps as PyWavelets' "periodization" mode does.
        bank = FilterBank((0.0, *low[::-1]), (*high[::-1], 0.0), periodic=True)
        super().__init__(bank, levels, ndim)
        self.name = name

    def inverse(self, c: Tensor, shape: Shape | None = None, k: Index = 0) -> Tensor:
        return self.adjoint(c)

    def extra_repr(self) -> str:
        return f"{self.name!r}, {super().extra_repr()}"


class CDF97(_Pyramid):
    """The Cohen-Daubechies-Feauveau 9/7 wavelet, by the folded matrices of Volaric & Sucic (2024).

    It is not orthogonal, so `inverse` and `adjoint` differ. `levels=None` splits until one
    approximation coefficient is left.
    """

    parseval = False

    def __init__(self, *, levels: int | None = None, ndim: int = 2) -> None:
        filters = pywt.Wavelet("bior4.4")
        low, high = tuple(filters.dec_lo[1:]), tuple(filters.dec_hi[:9])
        super().__init__(FilterBank(low, high, periodic=False), levels, ndim)
        dual_low, dual_high = filters.rec_lo[:9], filters.rec_hi[1:]
        # An output sample gathers low-pass values from even places and high-pass from odd ones.
        even = tuple((dual_low, dual_high)[j % 2][j] for j in range(9))
        odd = tuple((dual_high, dual_low)[j % 2][j] for j in range(9))
        self.synthesis = FilterBank(even, odd, periodic=False)

    def forward(self, x: Tensor, k: Index = 0) -> Tensor:
        return self._lift(x, inverse=False) if self._liftable(x) else super().forward(x)

    def inverse(self, c: Tensor, shape: Shape | None = None, k: Index = 0) -> Tensor:
        if self._liftable(c):
            return self._lift(c, inverse=True)
        return self._merge(c, self.depth(self.signal_shape(c)), self.synthesis, transposed=False)

    def _liftable(self, x: Tensor) -> bool:
        return self.ndim == 2 and min(self.signal_shape(x)) >= 32 and suits_kernel(x)

    def _lift(self, x: Tensor, *, inverse: bool) -> Tensor:
        from torchcs.kernels.lifting import cdf97

        depth = self.depth(self.signal_shape(x))
        return torch.from_numpy(cdf97(x.detach().numpy(), depth, inverse=inverse))


def orthogonal_filters(name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The low-pass and high-pass analysis taps of an orthogonal wavelet."""
    # PyWavelets calls "dmey" orthogonal, but its truncated taps miss by 0.2 %.
    known = name in pywt.wavelist(kind="discrete") and name != "dmey"
    if not known or not (wavelet := pywt.Wavelet(name)).orthogonal:
        raise ValueError(f"{name!r} is not an orthogonal wavelet; try haar, db4, sym8 or coif2")
    return tuple(wavelet.dec_lo), tuple(wavelet.dec_hi)


@table
def _evens_first(n: int, undo: bool) -> Tensor:
    order = torch.cat([torch.arange(0, n, 2), torch.arange(n // 2) * 2 + 1])
    return order.argsort() if undo else order


@table
def _labels(shape: Shape, depth: int, levels: int) -> Tensor:
    """0 for the approximation, then the details from the finest level down."""
    places = torch.meshgrid(*map(torch.arange, shape), indexing="ij")
    labels = torch.zeros(shape, dtype=torch.long)
    for level in range(depth):
        shape = tuple((n + 1) // 2 for n in shape)
        sides = zip(places, shape, strict=True)
        side = torch.stack([(i >= n) * 2**axis for axis, (i, n) in enumerate(sides)]).sum(0)
        first = (2 ** len(shape) - 1) * min(level, levels - 1)
        labels = torch.where((labels == 0) & (side > 0), first + side, labels)
    return labels
