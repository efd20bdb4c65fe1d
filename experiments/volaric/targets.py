"""TwIST and FICI-TwIST against reference figures, and the default stopping rule."""

from collections.abc import Iterator

import torch

import torchcs
from experiments.report import Report, Target
from experiments.volaric import setting
from experiments.volaric.setting import SCENARIOS, Picture, Plan, score, solver
from torchcs.operators import Inpainting
from torchcs.operators.masks import generator
from torchcs.solvers import Solver, Stop
from torchcs.transforms.blocks import merge

# What separate, plain scripts of TwIST and FICI-TwIST reached on the pictures of Set11, which are
# other rescalings than the papers'. The target is to stay within 5 % of these.
REFERENCE = {
    ("Lena", "8×8 DCT"): (173, 174),
    ("Lena", "whole DCT"): (121, 120),
    ("Lena", "8×8 CDF 9/7"): (413, 392),
    ("Lena", "whole CDF 9/7"): (191, 189),
    ("Barbara", "8×8 DCT"): (190, 230),
    ("cameraman", "8×8 DCT"): (341, 330),
}
# In the papers TwIST converges, and FICI-TwIST uses up its iterations.
STOPS = {"TwIST": setting.SETTLED, "FICI-TwIST": Stop(1000)}


def run(report: Report, plan: Plan) -> None:
    rows, targets = [], []
    for (name, scenario), bounds in REFERENCE.items():
        if (picture := plan.pictures.get(name)) is None:
            continue
        for (method, stop), bound in zip(STOPS.items(), bounds, strict=True):
            chosen = solver(method, SCENARIOS[scenario], picture, stop)
            found, even = score(chosen, picture, masks=plan.masks), evenly(chosen, picture, plan)
            rows.append((name, scenario, method, bound, found.mse, found.clipped, even))
            targets.append((f"{method}, {name}, {scenario}: MSE", found.mse, "≤", 1.05 * bound))
    header = ("Picture", "Transform", "Method", "Reference", "Ours", "Clipped", "26 in each block")
    report.table(f"MSE at {setting.RATIO}, the mean of {plan.masks} masks", header, rows)
    report.targets([*targets, *default_stop(plan)])


def evenly(chosen: Solver, picture: Picture, plan: Plan) -> float:
    """The MSE when every 8×8 block has the same number of pixels, as the papers may mean it."""
    order = torch.rand(plan.masks, *(n // 8 for n in picture.x.shape), 64, generator=generator(0))
    known = order.argsort() < round(64 * setting.RATIO)
    operator = Inpainting(merge(known.unflatten(-1, (8, 8)), 2))
    return setting.mse(chosen(operator(picture.x), operator).x, picture)


def default_stop(plan: Plan) -> Iterator[Target]:
    picture = plan.first
    published = solver("FICI-TwIST", SCENARIOS["8×8 DCT"], picture, setting.DEFAULT_RULE)
    named = torchcs.named_solver("fici-twist", block=8)
    for start, chosen in (("the papers' start", published), ("by name", named)):
        chosen.stop = plan.stop(chosen.stop)
        early = score(chosen, picture, masks=plan.masks)
        chosen.stop = plan.stop(Stop(1000))
        excess = 100 * early.mse / score(chosen, picture, masks=plan.masks).mse - 100
        title = f"FICI-TwIST, 8×8 DCT, default stop, {start}"
        yield f"{title}: iterations", early.iterations, "≤", 300
        yield f"{title}: per cent more MSE than at 1,000", excess, "≤", 5
