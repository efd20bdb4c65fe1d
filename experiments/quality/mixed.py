"""Block compressed sensing and MRI, by the protocols of Zhang & Ghanem (2018)."""

import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchcs
from experiments import common
from experiments.report import Report
from torchcs.io.arrays import read_array
from torchcs.operators import BlockDense, Fourier, Operator, radial_mask
from torchcs.operators.masks import generator

METHODS = ("shifted-dct", "learned")
Case = tuple[str, list[Tensor], Callable[[torch.Size], Operator]]


def blocks(matrix: Tensor) -> Callable[[torch.Size], Operator]:
    return lambda shape: BlockDense(matrix, shape)


def spokes(mask: Tensor) -> Callable[[torch.Size], Operator]:
    return lambda shape: Fourier(mask, real=True)


def cases(data: Path | None) -> Iterator[Case]:
    if data is None:
        pictures = [*common.bundled(32).values()]
        yield "Block CS", pictures, blocks(torch.randn(30, 121, generator=generator(0)))
        yield "Fourier", pictures, spokes(radial_mask((32, 32), 0.3))
        return
    set11, brains = ([*common.folder(data / name).values()] for name in ("set11", "mri/brain"))
    for share in (10, 25):
        matrix = torch.tensor(read_array(data / f"block-cs/phi_0_{share}_1089.mat")).float()
        yield f"Set11, block CS at {share} %", set11, blocks(matrix)
    for share in (20, 30):
        mask = torch.tensor(read_array(data / f"mri/mask_{share}.mat"))
        yield f"Brain MRI at {share} %", brains, spokes(mask)


def scores(x: Tensor, operator: Operator) -> list[float]:
    y = operator(x)
    plain = operator.adjoint(y) if isinstance(operator, Fourier) else operator.solve(y)
    found = [torchcs.reconstruct(y, operator, method=method).x for method in METHODS]
    return [common.psnr(estimate, x) for estimate in (plain, *found)]


def run(report: Report, data: Path | None) -> None:
    rows = []
    for name, pictures, make in cases(data):
        operators = {shape: make(shape) for shape in {x.shape for x in pictures}}
        each = [scores(x, operators[x.shape]) for x in pictures]
        rows.append([name, *map(statistics.mean, zip(*each, strict=True))])
    report.table("Mixed measurements", ("", "Back-projection", *METHODS), rows)
