"""The questions that the 2024 paper leaves open."""

import statistics

from experiments.report import Panel, Report
from experiments.volaric import setting
from experiments.volaric.setting import BASES, SCENARIOS, SKIPS, Plan, score, solver
from torchcs.solvers import Prior, Stop, TwIST
from torchcs.thresholds import Fixed, Soft

DCTS = {name: SCENARIOS[name] for name in ("8×8 DCT", "whole DCT")}
LAMS = (0.5, 1.5, 4.0, 8.0, 16.0)


def run(report: Report, plan: Plan) -> None:
    block_size(report, plan)
    skipping(report, plan)
    stopping(report, plan)
    adaptivity(report, plan)


def block_size(report: Report, plan: Plan) -> None:
    rows = [
        (
            name,
            basis,
            *(
                score(solver("FICI-TwIST", blocks, picture, plan.stop()), picture).mse
                for blocks in (setting.in_blocks(transform, side, picture) for side in plan.sides)
            ),
        )
        for name, picture in plan.pictures.items()
        for basis, transform in BASES.items()
    ]
    header = ("Picture", "Transform", *map(str, plan.sides))
    report.table("MSE of FICI-TwIST by the side of a block", header, rows)


def skipping(report: Report, plan: Plan) -> None:
    stop, rows = plan.stop(Stop(300)), []
    for name, picture in plan.pictures.items():
        for scenario, transform in DCTS.items():
            solvers = [solver("FICI-TwIST", transform, picture, stop, every=k) for k in SKIPS]
            rows.append((name, scenario, *(score(s, picture).mse for s in solvers)))
    title = f"MSE after {stop.iterations} iterations, with a search in every k-th"
    report.table(title, ("Picture", "Transform", *map(str, SKIPS)), rows)


def stopping(report: Report, plan: Plan) -> None:
    rules = {
        "1,000 iterations": Stop(1000),
        "change of the norm, 10⁻⁵ (the papers')": setting.NORM_RULE,
        "change of the iterate, 10⁻⁵": Stop(1000, 1e-5),
        "change of the running mean (the default)": setting.DEFAULT_RULE,
    }
    picture, rows = plan.first, []
    for scenario, transform in DCTS.items():
        for name, rule in rules.items():
            chosen = solver("FICI-TwIST", transform, picture, plan.stop(rule))
            found = score(chosen, picture, masks=plan.masks)
            rows.append((scenario, name, found.iterations, found.mse))
    report.table("FICI-TwIST's stopping rule", ("Transform", "Rule", "Iterations", "MSE"), rows)


def adaptivity(report: Report, plan: Plan) -> None:
    """FICI and a fixed λ, both set for a ratio of 0.4, at other ratios and on another scale."""
    picture, ratios = plan.first, sorted({*plan.ratios[::2], setting.RATIO})
    panels, rows = [], []
    for scenario, transform in DCTS.items():
        fici = solver("FICI-TwIST", transform, picture, plan.stop())
        fixed = {lam: TwIST(Prior(transform, Soft(), Fixed(lam)), stop=plan.stop()) for lam in LAMS}
        errors = {lam: [score(s, picture, r).mse for r in ratios] for lam, s in fixed.items()}
        tuned = min(LAMS, key=lambda lam: errors[lam][ratios.index(setting.RATIO)])
        best = [min(column) for column in zip(*errors.values(), strict=True)]
        lines = {
            "FICI": [score(fici, picture, r).mse for r in ratios],
            "λ = 1.5": errors[setting.LAM],
            "the best λ at 0.4": errors[tuned],
        }
        shares = {k: [e / b for e, b in zip(v, best, strict=True)] for k, v in lines.items()}
        panels.append(Panel(scenario, ratios, shares))
        unit = picture._replace(x=picture.x / 255)
        for (name, line), chosen in zip(
            lines.items(), (fici, fixed[setting.LAM], fixed[tuned]), strict=True
        ):
            rescaled = score(chosen, unit).mse * 255**2
            label = name.replace("the best λ", f"λ = {tuned:g}, the best")
            rows.append((scenario, label, *line, statistics.mean(shares[name]), rescaled))
    header = ("Transform", "Threshold", *map(str, ratios), "Over the best λ", "0.4, scale 0..1")
    report.table("MSE away from the ratio of 0.4", header, rows)
    report.plot("adaptivity", "share of the pixels", "MSE over that of the best λ", panels)
