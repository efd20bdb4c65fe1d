"""The papers' pictures, transforms and parameters."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchcs
from experiments import common
from torchcs.operators import Inpainting, random_mask
from torchcs.solvers import NESTA, SALSA, YALL1, Prior, Progress, Solver, Stop, TwIST
from torchcs.thresholds import FICI, Falling, Fixed, Rule, Soft
from torchcs.transforms import CDF97, DCT, Blocks, Transform

METHODS = ("TwIST", "SALSA", "NESTA", "YALL1", "FICI-TwIST")
SCENARIOS: dict[str, Transform] = {
    "8×8 DCT": Blocks(DCT(), 8),
    "whole DCT": DCT(),
    "8×8 CDF 9/7": Blocks(CDF97(), 8),
    "whole CDF 9/7": CDF97(),
}
BASES: dict[str, Transform] = {"DCT": DCT(), "CDF 9/7": CDF97()}
SKIPS = (1, 2, 5, 10, 20, 50)
LAM, RATIO = 1.5, 0.4
NORM_RULE = Stop(1000, 1e-5, "norm")
DEFAULT_RULE = torchcs.named_solver("fici-twist").stop
# The papers' rule stops blocks by chance, so methods are compared once their iterates have settled.
SETTLED = Stop(1000, 1e-3, "mean", every=10)


class Picture(NamedTuple):
    """A picture with its column of Table 1 in the 2023 paper."""

    x: Tensor
    gamma: float = 1.1
    beta: float = 1.7
    floor: float = 1.2e-4
    mu: float = 8.0


class Plan(NamedTuple):
    """The size of a run."""

    pictures: dict[str, Picture]
    masks: int
    ratios: tuple[float, ...]
    iterations: int  # the most in any solve

    @property
    def first(self) -> Picture:
        return next(iter(self.pictures.values()))

    @property
    def sides(self) -> list[int]:
        """Block sizes, up to the whole picture."""
        return [2**n for n in range(2, len(self.first.x).bit_length())]

    def stop(self, usual: Stop = SETTLED) -> Stop:
        return dataclasses.replace(usual, iterations=min(usual.iterations, self.iterations))


class Score(NamedTuple):
    mse: float
    clipped: float  # the MSE of the result as a picture, within 0..255
    iterations: float


def plan(data: Path | None, quick: bool, masks: int) -> Plan:
    if quick:
        return Plan({"camera": Picture(common.bundled(32)["camera"])}, 1, (0.4, 0.8), 6)
    ratios = tuple(n / 10 for n in range(1, 10))
    if data is None:
        return Plan({name: Picture(x) for name, x in common.bundled().items()}, masks, ratios, 1000)
    set11 = common.folder(data / "set11")
    pictures = {
        "Lena": Picture(set11["lena256"]),
        "Barbara": Picture(set11["barbara"], 1.3, 1.75, 1.1e-4),
        "cameraman": Picture(set11["cameraman"], 1.1, 1.75, 2e-4, 12.0),
    }
    return Plan(pictures, masks, ratios, 1000)


def solver(
    method: str, transform: Transform, picture: Picture, stop: Stop, *, every: int = 1
) -> Solver:
    """`every` is the number of iterations between two of FICI's searches."""

    def prior(rule: Rule) -> Prior:
        return Prior(transform, Soft(), rule)

    if method == "TwIST":
        return TwIST(prior(Fixed(LAM)), alpha=1.97, beta=3.94, stop=stop)
    if method == "SALSA":  # the papers give μ but no λ, so it gets TwIST's
        return SALSA(prior(Fixed(LAM)), mu=1.0, stop=stop)
    if method == "NESTA":
        return NESTA(prior(Falling(0.1, iterations=100, every=20, lam=picture.mu)), stop=stop)
    if method == "YALL1":  # its penalty parameter is the mean size of a measurement
        return YALL1(prior(Fixed(float(picture.x.mean()))), stop=stop)
    rule = FICI(picture.gamma, floor=picture.floor, every=every)
    return TwIST(prior(rule), alpha=1.0, beta=picture.beta, safeguard=False, stop=stop)


def in_blocks(basis: Transform, side: int, picture: Picture) -> Transform:
    return Blocks(basis, side) if side < len(picture.x) else basis


def sampling(picture: Picture, ratio: float, masks: int = 1) -> Inpainting:
    """The masks, as a batch."""
    return Inpainting(
        torch.stack([random_mask(picture.x.shape, ratio, seed=s) for s in range(masks)])
    )


def score(
    chosen: Solver,
    picture: Picture,
    ratio: float = RATIO,
    masks: int = 1,
    callback: Callable[[Progress], None] | None = None,
) -> Score:
    operator = sampling(picture, ratio, masks)
    result = chosen(operator(picture.x), operator, callback=callback)
    x, iterations = result.x, float(result.iterations.float().mean())
    return Score(mse(x, picture), mse(x.clamp(0, 255), picture), iterations)


def mse(x: Tensor, picture: Picture) -> float:
    return float((x - picture.x).square().mean())
