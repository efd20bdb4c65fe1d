"""Li et al. (2017): SAITA against one weight for all sub-bands, and against Co-L1."""

import statistics
from collections.abc import Sequence

import torch

from experiments import common
from experiments.li.cases import Case, Method, cases, rsnr
from experiments.report import Panel, Report

POWERS = {"½": 1 / 2, "⅔": 2 / 3}
METHODS = {
    **{f"SAITA {name}": Method(p) for name, p in POWERS.items()},
    **{f"SAITA {name}, paper's rule": Method(p, "energy") for name, p in POWERS.items()},
    **{f"one weight {name}": Method(p, "equal") for name, p in POWERS.items()},
    **{f"one weight {name}, plain": Method(p, "equal", plain=True) for name, p in POWERS.items()},
    "Co-L1": Method(1),
}
SWEPT = ("SAITA ½", "SAITA ⅔", "one weight ½", "one weight ½, plain", "Co-L1")
# Figures 8, 10 and 12 of the paper.
PRINTED = {
    "SAITA ½": {"cameraman": 20.57, "phantom": 43.70, "cine": 21.02},
    "SAITA ⅔": {"cameraman": 20.13, "phantom": 44.95, "cine": 23.19},
    "one weight ½": {"cameraman": 15.73, "phantom": 3.54, "cine": 3.63},
    "one weight ⅔": {"cameraman": 16.31, "phantom": 27.25, "cine": 7.77},
}
TARGETS = {"cameraman, real": 20.57, "phantom, db1": 45.0}


def mean_rsnr(method: Method, case: Case, seeds: int) -> float:
    return statistics.mean(rsnr(method, case, seed) for seed in range(seeds))


def comparison(report: Report, found: dict[str, Case], seeds: int, target_seeds: int) -> None:
    rows = [
        (
            title,
            name,
            PRINTED.get(name.split(",")[0], {}).get(title.split(",")[0]),
            mean_rsnr(method, case, seeds),
        )
        for title, case in found.items()
        for name, method in METHODS.items()
    ]
    report.table("RSNR in dB", ("Case", "Method", "Paper", "Ours"), rows)
    report.targets(
        (
            f"SAITA ½, {title}, {target_seeds} seeds: dB",
            mean_rsnr(METHODS["SAITA ½"], found[title], target_seeds),
            "≥",
            bound,
        )
        for title, bound in TARGETS.items()
    )


def sweep(title: str, case: Case, setting: str, values: Sequence[float]) -> Panel:
    varied = [case._replace(**{setting: value}) for value in values]  # type: ignore[arg-type]
    return Panel(title, values, {name: [rsnr(METHODS[name], c) for c in varied] for name in SWEPT})


def sweeps(report: Report, found: dict[str, Case], every: int) -> None:
    camera, ratios = found["cameraman, real"], (0.1, 0.2, 0.3, 0.5)[::every]
    panels = [
        sweep("cameraman, 40 dB", camera, "ratio", ratios),
        sweep("cameraman, 25 dB", camera._replace(snr=25), "ratio", ratios),
        sweep("phantom, db1", found["phantom, db1"], "ratio", (0.06, 0.1, 0.14, 0.2)[::every]),
    ]
    panels += [sweep("cine", found["cine"], "ratio", ratios)] if "cine" in found else []
    report.plot("ratio", "M/N", "RSNR in dB", panels)

    panel = sweep("cameraman at 0.2", camera, "snr", (20, 25, 30, 40)[::every])
    report.plot("noise", "measurement SNR in dB", "RSNR in dB", [panel])

    exponents = (0, 1 / 6, 1 / 4, 1 / 2, 2 / 3, 1, 4 / 3)[:: every**2]
    lines = {
        f"p = {name}": [rsnr(Method(p, "energy", exponent), camera) for exponent in exponents]
        for name, p in POWERS.items()
    }
    report.plot("exponent", "α", "RSNR in dB", [Panel("cameraman at 0.2", exponents, lines)])
    rows = zip(map(float, exponents), *lines.values(), strict=True)
    report.table("RSNR in dB against the exponent of the paper's rule", ("α", *lines), rows)


def errors(method: Method, case: Case) -> list[float]:
    seen: list[float] = []
    rsnr(method, case, callback=lambda now: seen.append(float(now.x.dist(case.x) / case.x.norm())))
    return seen


def convergence(report: Report, camera: Case) -> None:
    panels = []
    for ratio in (0.2, 0.5):
        lines = {name: errors(METHODS[name], camera._replace(ratio=ratio)) for name in SWEPT}
        steps = list(range(1, len(lines["Co-L1"]) + 1))
        panels.append(Panel(f"cameraman at {ratio}", steps, lines))
    report.plot("convergence", "iteration", "relative error", panels, log="y")


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="for the table; a sweep takes one")
    arguments = parser.parse_args(argv)
    quick, found = arguments.quick, cases(arguments.data, arguments.quick)
    seeds, source = 1 if quick else arguments.seeds, "public" if "cine" in found else "bundled"
    setup = f"Spread spectrum at 40 dB measurement SNR, the {source} pictures, {seeds} seeds."
    report = Report(arguments.output, "li", setup)
    comparison(report, found, seeds, 1 if quick else 5)
    sweeps(report, found, 2 if quick else 1)
    convergence(report, found["cameraman, real"])
    report.write()


if __name__ == "__main__":
    main()
