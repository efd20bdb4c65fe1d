"""Wei et al. (2022): FIPITA against the FISTA family on sparse vectors."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torchcs
from experiments import common
from experiments.report import Panel, Report
from torchcs.operators import Dense
from torchcs.operators.masks import generator
from torchcs.solvers import FIPITA, FISTA, Prior, Solver, Stop
from torchcs.thresholds import Fixed, Power, Soft

LENGTH, ROWS = 256, 128
LAM, EXPONENT = 0.1, 1.1  # the paper gives neither; this λ gives errors of the size that it prints
STOP = Stop(5000, 1e-10)
MATRICES = {"Gaussian": Dense.gaussian, "Hadamard": Dense.hadamard}
# Its Table 1: the mean iterations, then the iterations and the error at each of three sparsities.
TABLE_SPARSITIES = (30, 45, 50)
TABLE = {
    "FISTA": (397.66, 222, 0.2861, 346, 0.2605, 508, 0.3609),
    "Rada FISTA": (273.82, 150, 0.2861, 240, 0.2602, 357, 0.3612),
    "Restart FISTA": (273.82, 149, 0.2860, 237, 0.2608, 359, 0.3610),
    "FIPITA": (295.92, 145, 0.2592, 253, 0.2423, 358, 0.3427),
}
DEFAULT = "fipita, no options"

Scores = dict[str, Tensor]  # per method: (error, iterations) × the values of a sweep


def fista(restart: str, *, p: float = 1.0, q: float = 1.0) -> Solver:
    prior = Prior(None, Soft(), Fixed(LAM))
    return FISTA(prior, p=p, q=q, restart=restart, stop=STOP, start="zero")


def fipita(n: float = EXPONENT) -> Solver:
    return FIPITA(Prior(None, Power(n), Fixed(LAM)), stop=STOP, start="zero")


def methods() -> dict[str, Solver]:
    return {
        "FISTA": fista("never"),
        "Rada FISTA": fista("rada"),
        "Restart FISTA": fista("reset"),
        "FIPITA": fipita(),
        DEFAULT: torchcs.named_solver("fipita", ndim=1),
    }


def signals(sparsities: Sequence[int], seed: int) -> Tensor:
    random, shape = generator(1000 + seed), (len(sparsities), LENGTH)
    places = torch.rand(shape, generator=random).argsort() < torch.tensor(sparsities)[:, None]
    return torch.randn(shape, generator=random, dtype=torch.float64) * places


def score(solver: Solver, x: Tensor, operator: Dense) -> Tensor:
    result = solver(operator(x), operator)
    return torch.stack([(result.x - x).norm(dim=-1) / x.norm(dim=-1), result.iterations])


def by_sparsity(draw: Callable[..., Dense], sparsities: Sequence[int], trials: int) -> Scores:
    """Each trial has a matrix of its own, and one signal of each sparsity."""
    cases = [(signals(sparsities, t), draw(ROWS, LENGTH, seed=t).double()) for t in range(trials)]
    return {
        name: torch.stack([score(solver, *case) for case in cases]).mean(0)
        for name, solver in methods().items()
    }


def by_rows(draw: Callable[..., Dense], rows: Sequence[int], trials: int) -> Scores:
    x, operators = signals([50] * trials, 0), [draw(m, LENGTH, seed=m).double() for m in rows]
    return {
        name: torch.stack([score(solver, x, operator).mean(-1) for operator in operators], -1)
        for name, solver in methods().items()
    }


def savings(scores: Scores) -> list[float]:
    """By how many per cent FIPITA's mean error and mean iterations lie below FISTA's."""
    return (100 - 100 * scores["FIPITA"].mean(-1) / scores["FISTA"].mean(-1)).tolist()


def sweeps(report: Report, quick: bool, trials: int) -> None:
    sparsities = TABLE_SPARSITIES if quick else range(21, 71)
    rows = (125,) if quick else range(75, 126, 5)
    sparse = {name: by_sparsity(draw, sparsities, trials) for name, draw in MATRICES.items()}
    short = {name: by_rows(draw, rows, trials) for name, draw in MATRICES.items()}
    both = (("K", sparsities, sparse), ("m", rows, short))
    for axis, values, found in both:
        for i, measure in enumerate(("error", "iterations")):
            panels = [
                Panel(matrix, list(values), {name: s[i].tolist() for name, s in scores.items()})
                for matrix, scores in found.items()
            ]
            report.plot(f"{measure}-{axis.lower()}", axis, measure, panels, log="y" * i)
    report.table(
        "Means over each sweep",
        ("Sweep", "Matrix", "Method", "Error", "Iterations"),
        [
            (axis, matrix, name, *s.mean(-1).tolist())
            for axis, _, found in both
            for matrix, scores in found.items()
            for name, s in scores.items()
        ],
    )
    report.table(
        "FIPITA's saving over FISTA, in per cent",
        ("Sweep", "Matrix", "Error", "Iterations", "Error: paper", "Iterations: paper"),
        [
            ("K", "Gaussian", *savings(sparse["Gaussian"]), 6.35, None),
            ("K", "Hadamard", *savings(sparse["Hadamard"]), None, 25.6),
            ("m", "Gaussian", *savings(short["Gaussian"]), None, None),
            ("m", "Hadamard", *savings(short["Hadamard"]), 4.99, None),
        ],
    )
    table_one(report, sparse["Hadamard"], sparsities)
    report.targets(
        (f"{matrix}: per cent {what} than FISTA", saving, "≥", bound)
        for matrix, scores in sparse.items()
        for what, saving, bound in zip(
            ("less error", "fewer iterations"), savings(scores), (6.35, 25), strict=True
        )
    )


def table_one(report: Report, scores: Scores, sparsities: Sequence[int]) -> None:
    places, rows = [sparsities.index(k) for k in TABLE_SPARSITIES], []
    for name, printed in TABLE.items():
        ours = (
            float(scores[name][1].mean()),
            *scores[name].flip(0)[:, places].T.flatten().tolist(),
        )
        rows += [(name, "paper", *printed), (name, "ours", *ours)]
    columns = [f"K = {k}: {what}" for k in TABLE_SPARSITIES for what in ("iterations", "error")]
    report.table("Table 1, Hadamard", ("Method", "Source", "Mean iterations", *columns), rows)


def parameters(report: Report, quick: bool, trials: int) -> None:
    x, operator = signals([45] * 5 * trials, 0), Dense.gaussian(ROWS, LENGTH).double()
    every = 3 if quick else 1
    families = {
        "p": {f"p = {p:g}": fista("rada", p=p) for p in (0.05, 1, 2, 4)[::every]},
        "q": {f"q = {q:g}": fista("rada", q=q) for q in (0.5, 1, 2, 10)[::every]},
        "n": {f"n = {n:g}": fipita(n) for n in (1, 1.05, 1.1, 1.25, 1.5, 2, 4)[::every]},
    }
    rows = [
        (name, *score(solver, x, operator).mean(-1).tolist())
        for family in families.values()
        for name, solver in family.items()
    ]
    report.table("p, q and n at K = 45, Gaussian", ("Setting", "Error", "Iterations"), rows)
    rivals = {name: solver for name, solver in methods().items() if name in TABLE}
    for name, solvers in (("p", families["p"]), ("q", families["q"]), ("convergence", rivals)):
        found = {label: gaps(solver, x[0], operator) for label, solver in solvers.items()}
        steps = list(range(1, 1 + max(len(gap[0]) for gap in found.values())))
        panels = [
            Panel(title, steps, {label: gap[i] for label, gap in found.items()})
            for i, title in enumerate(("‖x − x*‖", "|f(x) − f(x*)|"))
        ]
        report.plot(name, "iteration", "", panels, log="y")


def gaps(solver: Solver, x: Tensor, operator: Dense) -> tuple[list[float], list[float]]:
    """How far each iterate, and its lasso objective, lies from the solver's own limit x*."""
    y, seen = operator(x), []
    solver(y, operator, callback=lambda progress: seen.append(progress.x))
    trail = torch.stack(seen)
    objective = (y - operator(trail)).square().sum(-1) / 2 + LAM * trail.abs().sum(-1)
    return (trail - trail[-1]).norm(dim=-1)[:-1].tolist(), (
        (objective - objective[-1]).abs().clamp(min=1e-15)[:-1].tolist()
    )


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--trials", type=int, default=10)
    arguments = parser.parse_args(argv)
    trials = 1 if arguments.quick else arguments.trials
    setup = f"N = {LENGTH}, λ = {LAM}, n = {EXPONENT}, {STOP}, float64, {trials} trials."
    report = Report(arguments.output, "wei", setup)
    parameters(report, arguments.quick, trials)
    sweeps(report, arguments.quick, trials)
    report.write()


if __name__ == "__main__":
    main()
