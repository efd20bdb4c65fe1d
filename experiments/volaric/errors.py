"""The papers' comparison of five methods: errors against the ratio and the iteration."""

from experiments.report import Panel, Report
from experiments.volaric import setting
from experiments.volaric.setting import METHODS, SCENARIOS, Picture, Plan, score, solver
from torchcs.solvers import Solver, Stop

# The MSE of one mask at a ratio of 0.4, in the order of METHODS: Figures 5 to 7 of the 2023 paper
# and 6 to 9 of the 2024 paper.
PRINTED = {
    ("Lena", "8×8 DCT"): (191.46, 273.30, 181.81, 189.69, 176.99),
    ("Lena", "whole DCT"): (145.45, 150.94, 135.88, 151.24, 143.91),
    ("Lena", "8×8 CDF 9/7"): (1093.89, 527.58, 447.90, 481.04, 432.41),
    ("Lena", "whole CDF 9/7"): (190.04, 210.38, 182.59, 198.14, 186.17),
    ("Barbara", "8×8 DCT"): (179.56, 272.84, 166.00, 172.70, 165.14),
    ("cameraman", "8×8 DCT"): (358.64, 466.67, 312.38, 334.70, 313.44),
}


def run(report: Report, plan: Plan) -> None:
    scores = {
        (name, scenario): {
            method: score(
                solver(method, transform, picture, plan.stop()), picture, masks=plan.masks
            )
            for method in METHODS
        }
        for name, picture in plan.pictures.items()
        for scenario, transform in SCENARIOS.items()
    }
    report.table(
        f"MSE at {setting.RATIO}, the mean of {plan.masks} masks",
        ("Picture", "Transform", "Method", "Paper", "Ours", "Clipped", "Iterations"),
        [
            (*case, method, printed, *found[method])
            for case, found in scores.items()
            for method, printed in zip(METHODS, PRINTED.get(case, (None,) * 5), strict=True)
        ],
    )
    against_ratio(report, plan)
    against_iteration(report, plan)


def against_ratio(report: Report, plan: Plan) -> None:
    panels = []
    for name, picture in plan.pictures.items():
        for scenario, transform in SCENARIOS.items():
            solvers = {m: solver(m, transform, picture, plan.stop()) for m in METHODS}
            lines = {m: [score(s, picture, r).mse for r in plan.ratios] for m, s in solvers.items()}
            panels.append(Panel(f"{name}, {scenario}", plan.ratios, lines))
    report.plot("ratio", "share of the pixels", "MSE", panels, log="y")


def against_iteration(report: Report, plan: Plan) -> None:
    stop, picture, panels = plan.stop(Stop(400)), plan.first, []
    for scenario, transform in SCENARIOS.items():
        lines = {m: _trail(solver(m, transform, picture, stop), picture) for m in METHODS}
        panels.append(Panel(scenario, list(range(1, stop.iterations + 1)), lines))
    report.plot("iteration", "iteration", "MSE", panels, log="xy")


def _trail(chosen: Solver, picture: Picture) -> list[float]:
    seen: list[float] = []
    score(chosen, picture, callback=lambda now: seen.append(setting.mse(now.x, picture)))
    return seen
