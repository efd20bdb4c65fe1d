"""What unrolling learns, against hand-set constants, and what its gradient modes cost."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor

import torchcs
from experiments import common
from experiments.memory import peak_bytes
from experiments.report import Report, Target
from torchcs.io.arrays import read_array
from torchcs.operators import Dense, Inpainting, random_mask
from torchcs.recovery.names import PAPER_METHODS
from torchcs.solvers import FIPITA, Prior, Solver, Stop, TwIST
from torchcs.thresholds import FICI, Fixed, Power
from torchcs.training import Pictures, SparseVectors, Unrolled
from torchcs.transforms import DCT, Blocks


class Plan(NamedTuple):
    folder: str | None  # of training pictures
    validation: int
    test: list[Tensor]
    lena: Tensor
    steps: int
    iterations: int

    def pictures(self, crop: int = 32) -> Pictures:
        return Pictures(self.folder, validation=self.validation, crop=crop, steps=self.steps)


def train(solver: Solver, data: LightningDataModule, **settings: Any) -> Solver:
    off = dict.fromkeys(
        ("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = Trainer(
        max_epochs=1,
        devices=1,
        gradient_clip_val=1,
        limit_val_batches=0,
        logger=False,
        **off,  # type: ignore[arg-type]
    )
    trainer.fit(Unrolled(solver, **settings), data)
    return solver.cpu()


@torch.no_grad()
def solved(solver: Solver, x: Tensor) -> Tensor:
    operator = Inpainting(random_mask(x.shape, 0.4))
    return solver(operator(x), operator).x


def mse(solver: Solver, x: Tensor) -> float:
    return float((solved(solver, x) - x).square().mean())


def fici_twist(gamma: float, iterations: int) -> TwIST:
    prior = Prior(Blocks(DCT(), 8), rule=FICI(gamma))
    return TwIST(prior, alpha=1, beta=1.7, safeguard=False, stop=Stop(iterations))


def fici(plan: Plan) -> Iterator[Target]:
    data = plan.pictures()
    data.setup("fit")
    held_out = data.held_out("validate")

    def loss(gamma: float) -> float:
        solver = fici_twist(gamma, plan.iterations)
        return float(np.mean([np.log(mse(solver, x) + 10) for x in held_out]))

    best = min(np.arange(0.5, 1.61, 0.02).tolist(), key=loss)
    for first in (0.6, 1.4):
        solver = train(fici_twist(first, plan.iterations), data, learn=["gamma"], lr=0.03)
        found = solver.constants()["gamma"].values().item()
        yield (
            f"Γ from {first} ends at {found:.2f}; off the grid's {best:.2f} by",
            abs(found - best),
            "≤",
            0.1,
        )
    before = mse(fici_twist(1.1, 20), plan.lena)
    after = mse(torchcs.load_model("fici-twist-20"), plan.lena)
    yield f"fici-twist-20: MSE, from {before:.0f} with the papers' constants", after, "≤", 220


@torch.no_grad()
def nmse(solver: Solver, x: Tensor, operator: Dense) -> float:
    return -float(torchcs.metrics.rsnr(solver(operator(x), operator).x, x))


def fipita(plan: Plan, data: Path | None) -> Iterator[Target]:
    vectors = SparseVectors(steps=plan.steps)
    x, operator = torch.stack([*vectors.held_out("test")]), Dense.gaussian(128, 256, seed=1)
    prior = Prior(shrinkage=Power(1.1), rule=Fixed(0.1))  # as in its paper, with no continuation
    solver = FIPITA(prior, stop=Stop(plan.iterations))
    before = nmse(solver, x, operator)
    train(solver, vectors, learn=["p", "q"], lr=0.1, floor=1e-10, pooled=True)
    p, q = (solver.constants()[name].values().item() for name in "pq")
    yield f"p = {p:.2f}, q = {q:.2f}: held-out NMSE in dB", nmse(solver, x, operator), "≤", before
    if data is not None:
        operator = Dense(read_array(data / "sparse-vectors/D.mat")).float()
        x = torch.tensor(np.load(data / "sparse-vectors/xtest_n500_p10.npy").T).float()
        yield "fipita-16: NMSE in dB", nmse(torchcs.load_model("fipita-16"), x, operator), "≤", -62


def against_hand_set(plan: Plan, methods: Sequence[str]) -> Iterator[tuple[str, float, float]]:
    def psnr(solver: Solver) -> float:
        return float(np.mean([common.psnr(solved(solver, x), x) for x in plan.test]))

    for method in methods:
        # The DCT of a whole crop is not that of a picture, so blocks take its place.
        own = method in ("shifted-dct", "lp", "saita", "co-l1")
        transform = None if own else Blocks(DCT(), 8, shifts=3)
        solver = torchcs.named_solver(method, transform=transform, iterations=plan.iterations)
        before, names = psnr(solver), [name for name in solver.constants() if "." not in name]
        train(solver, plan.pictures(), learn=names, per_iteration=True, lr=0.03)
        yield method, before, psnr(solver)


def gradient_memory(x: Tensor, counts: Sequence[int]) -> Iterator[list[object]]:
    operator, found = Inpainting(random_mask(x.shape, 0.4)), {}
    for mode in ("unrolled", "checkpointed", "implicit"):
        peaks = []
        for count in counts:
            prior = Prior(Blocks(DCT(), 8, shifts=2), Power(), Fixed(5.0))
            solver = FIPITA(prior, stop=Stop(count)).learn("lam", "n")

            def step(solver: Solver = solver, mode: str = mode) -> None:
                (solver(operator(x), operator, gradient=mode).x - x).square().mean().backward()

            peaks.append(peak_bytes(step) / 2**20)
        found[mode] = torch.cat(
            [p.grad.flatten() for p in solver.parameters() if p.grad is not None]
        )
        off = float(found[mode].dist(found["unrolled"]) / found["unrolled"].norm())
        yield [mode, *peaks, None if mode == "implicit" else off]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    data = None if arguments.quick else arguments.data
    test = common.folder(data / "set11") if data else common.bundled(32 if arguments.quick else 256)
    steps, iterations, every = (2, 3, 7) if arguments.quick else (100, 20, 1)
    folder, validation = (str(data / "train400"), 40) if data else (None, 1)
    lena = test["lena256" if data else "camera"]
    plan = Plan(folder, validation, [*test.values()], lena, steps, iterations)
    report = Report(arguments.output, "learning", f"{steps} training steps, 40 % of the pixels.")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        report.targets([*fici(plan), *fipita(plan, data)])
        rows = [*against_hand_set(plan, (*PAPER_METHODS, "shifted-dct")[::every])]
    report.table(f"PSNR after {iterations} iterations", ("", "Hand-set", "Learned"), rows)
    counts = (iterations, 5 * iterations)
    header = ("", *(f"MiB at {n} iterations" for n in counts), "Gradient's distance from unrolled")
    report.table("Memory of a training step", header, gradient_memory(lena, counts))
    report.write()


if __name__ == "__main__":
    main()
