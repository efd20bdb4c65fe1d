"""The paper's pictures, measurements and methods."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import scipy.io
import torch
from torch import Tensor

import torchcs
from experiments import common
from torchcs.operators import SpreadSpectrum
from torchcs.operators.masks import generator
from torchcs.solvers import Progress, Solver
from torchcs.thresholds import Lp, Reweighted
from torchcs.transforms import Transform, Undecimated, Union, Wavelet

# The Shepp-Logan ellipses with raised contrast: value, half-axes, centre, and angle in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0, 18),
    (0.1, 0.21, 0.25, 0, 0.35, 0),
    (0.1, 0.046, 0.046, 0, 0.1, 0),
    (0.1, 0.046, 0.046, 0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


class Case(NamedTuple):
    x: Tensor
    spectrum: str  # "dct" gives M real numbers, "dft" M complex ones
    ratio: float
    transform: Transform | None = None  # undecimated db1 and db2
    snr: float = 40.0
    iterations: int | None = None


class Method(NamedTuple):
    p: float
    weighting: str = "norm"
    exponent: float | None = None
    plain: bool = False  # start from Φᴴy and shrink the approximation too, as the paper does

    def solver(self, case: Case) -> Solver:
        name = "co-l1" if self.p == 1 else "saita"
        solver = torchcs.named_solver(name, transform=case.transform, iterations=case.iterations)
        prior, usual = solver.prior, solver.prior.rule
        assert isinstance(usual, Reweighted)
        prior.rule = Reweighted(
            self.weighting, exponent=self.exponent, every=usual.every, rounds=usual.rounds
        )
        if self.p != 1:
            prior.shrinkage = Lp(self.p)
        if self.plain:
            solver.start, prior.keep_mean = "adjoint", False
        return solver


def rsnr(
    method: Method, case: Case, seed: int = 0, callback: Callable[[Progress], None] | None = None
) -> float:
    """The recovery SNR in dB from one draw of the operator and the noise."""
    operator = SpreadSpectrum(case.x.shape, case.ratio, transform=case.spectrum, seed=seed)
    y = operator(case.x)
    sigma = y.abs().square().mean().sqrt() * 10 ** (-case.snr / 20)
    y = y + sigma * torch.randn(y.shape, dtype=y.dtype, generator=generator(1000 + seed))
    x = method.solver(case)(y, operator, noise=sigma, callback=callback).x
    return float(torchcs.metrics.rsnr(x, case.x))


def cases(data: Path | None, quick: bool) -> dict[str, Case]:
    """Without the public data, the cameraman is a bundled picture and there is no cine."""
    if data is None or quick:
        crop = common.bundled()["camera"][32:128, 72:176]
    else:
        crop = common.grey(data / "set11" / "cameraman.tif")[32:128, 72:176]
    head = phantom(96)
    found = {
        "cameraman, real": Case(crop, "dct", 0.2),
        "cameraman, complex": Case(crop, "dft", 0.2),
        "phantom, db3": Case(head, "dft", 0.14, Undecimated("db3")),
        "phantom, db1": Case(head, "dft", 0.14, Undecimated("db1")),
    }
    if quick:
        return {name: c._replace(x=c.x[::4, ::4], iterations=12) for name, c in found.items()}
    if data is not None:
        bases = Union([Wavelet(name, levels=2) for name in ("db1", "db2")])
        found["cine"] = Case(cine(data), "dft", 0.2, bases)
    return found


def phantom(side: int) -> Tensor:
    line = torch.linspace(-1, 1, side)
    image = torch.zeros(side, side)
    for value, a, b, x0, y0, degrees in _ELLIPSES:
        x, y, angle = line - x0, line.flip(0)[:, None] - y0, math.radians(degrees)
        along = x * math.cos(angle) + y * math.sin(angle)
        across = y * math.cos(angle) - x * math.sin(angle)
        image += value * ((along / a) ** 2 + (across / b) ** 2 <= 1)
    return image


def cine(data: Path) -> Tensor:
    """144 places × 48 moments, as in the paper: one beat of six neighbouring lines in turn."""
    frames = scipy.io.loadmat(data / "mri" / "rat-cine" / "dataCine8fr.mat")["image0"]
    lines = torch.tensor(frames[24:168, 129:135]).flatten(1)
    return (lines / lines.max()).float()
