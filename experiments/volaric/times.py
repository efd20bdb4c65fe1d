"""Process CPU times on one thread."""

import functools
import time
import warnings
from collections.abc import Callable

import pywt
import torch

from experiments.report import Panel, Report
from experiments.volaric import setting
from experiments.volaric.setting import BASES, METHODS, SCENARIOS, SKIPS, Picture, Plan, solver
from torchcs.solvers import Solver, Stop
from torchcs.transforms import CDF97
from torchcs.transforms.blocks import split


def run(report: Report, plan: Plan) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        comparison(report, plan)
        savings(report, plan)
        matrix_or_filters(report, plan.first)
    finally:
        torch.set_num_threads(threads)


def milliseconds(job: Callable[[], object], rounds: int = 1) -> float:
    times = []
    for _ in range(rounds):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return 1000 * min(times)


def solving(chosen: Solver, picture: Picture, ratio: float = setting.RATIO) -> float:
    operator, stop = setting.sampling(picture, ratio), chosen.stop
    job = functools.partial(chosen, operator(picture.x), operator)
    chosen.stop = Stop(2)  # loads the kernels
    job()
    chosen.stop = stop
    return milliseconds(job)


def comparison(report: Report, plan: Plan) -> None:
    picture, ratios = plan.first, plan.ratios[::3]
    counts = sorted({plan.stop(Stop(n)).iterations for n in (25, 100, 200)})
    by_ratio, by_count = [], []
    for scenario, transform in SCENARIOS.items():
        made = functools.partial(solver, transform=transform, picture=picture)
        whole = {
            m: [solving(made(m, stop=plan.stop()), picture, r) for r in ratios] for m in METHODS
        }
        part = {m: [solving(made(m, stop=Stop(n)), picture) for n in counts] for m in METHODS}
        by_ratio.append(Panel(scenario, ratios, whole))
        by_count.append(Panel(scenario, counts, part))
    report.plot("ratio", "share of the pixels", "ms", by_ratio)
    report.plot("iteration", "iteration", "ms", by_count)
    for title, panels, place in (
        (f"ms until settled, at {setting.RATIO}", by_ratio, ratios.index(setting.RATIO)),
        (f"ms for {counts[-1]} iterations", by_count, -1),
    ):
        rows = [(p.title, *(line[place] for line in p.lines.values())) for p in panels]
        report.table(title, ("Transform", *METHODS), rows)


def savings(report: Report, plan: Plan) -> None:
    picture, stop = plan.first, plan.stop(Stop(200))
    fici = functools.partial(solver, "FICI-TwIST", picture=picture, stop=stop)
    title = f"ms for {stop.iterations} iterations of FICI-TwIST"
    rows = [
        (name, *(solving(fici(setting.in_blocks(basis, n, picture)), picture) for n in plan.sides))
        for name, basis in BASES.items()
    ]
    report.table(f"{title}, by the side of a block", ("Transform", *map(str, plan.sides)), rows)
    rows = [
        (name, *(solving(fici(SCENARIOS[name], every=k), picture) for k in SKIPS))
        for name in ("8×8 DCT", "whole DCT")
    ]
    report.table(f"{title}, with a search in every k-th", ("Transform", *map(str, SKIPS)), rows)


def matrix_or_filters(report: Report, picture: Picture) -> None:
    """PyWavelets wraps a block's borders and does not fold them, which costs the same."""
    blocks = split(picture.x, (8, 8)).reshape(-1, 8, 8)
    rows, arrays = blocks.flatten(1), blocks.numpy()
    matrix = CDF97().matrix((8, 8)).float()
    inverse = torch.linalg.inv(matrix)

    def filtered(x: object) -> object:
        bands = pywt.wavedec2(x, "bior4.4", "periodization", level=3)
        return pywt.waverec2(bands, "bior4.4", "periodization")

    jobs: dict[str, Callable[[], object]] = {
        "matrix, all blocks at once": lambda: rows @ matrix.T @ inverse.T,
        "matrix, block by block": lambda: [inverse @ (matrix @ row) for row in rows],
        "filter bank, all blocks at once": lambda: filtered(arrays),
        "filter bank, block by block": lambda: [filtered(block) for block in arrays],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")  # the filters are longer than a block
        times = [(name, milliseconds(job, 3)) for name, job in jobs.items()]
    report.table("CDF 9/7 there and back, on all 8×8 blocks", ("Form", "ms"), times)
