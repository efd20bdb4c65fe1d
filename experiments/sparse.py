"""Sparse vectors: the convex solvers against the optimum, and every method with no options."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.optimize import linprog
from sklearn.linear_model import Lasso

import torchcs
from experiments import common
from experiments.report import Report, Target
from experiments.wei import signals
from torchcs.operators import Dense
from torchcs.operators.masks import generator
from torchcs.recovery.names import PAPER_METHODS
from torchcs.solvers import NESTA, YALL1, Prior, Stop
from torchcs.thresholds import Falling

ROWS, LENGTH, LAM, MU = 128, 256, 0.05, 1e-4
PENALISED = ("ista", "twist", "fista", "restart-fista", "rada-fista", "salsa", "yall1")


def optima(iterations: int) -> Iterator[Target]:
    operator, x = Dense.gaussian(ROWS, LENGTH).double(), signals([20], 0)[0]
    matrix, clean = operator.matrix.numpy(), operator(x)
    y = clean + 0.02 * torch.randn(ROWS, generator=generator(1))
    fit = Lasso(LAM / ROWS, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(matrix, y.numpy())
    lasso = torch.tensor(fit.coef_)
    for method in PENALISED:
        found = torchcs.reconstruct(y, operator, method=method, lam=LAM, iterations=iterations).x
        yield f"{method}: distance from Lasso", float(found.dist(lasso) / lasso.norm()), "≤", 1e-5

    parts = linprog(np.ones(2 * LENGTH), A_eq=np.hstack([matrix, -matrix]), b_eq=clean.numpy()).x
    pursuit = torch.tensor(parts[:LENGTH] - parts[LENGTH:])
    found = YALL1(stop=Stop(iterations))(clean, operator).x
    yield "yall1: distance from linprog", float(found.dist(pursuit) / pursuit.norm()), "≤", 1e-5
    rule = Falling(iterations=200, every=25, lam=MU * float(operator.norm()) ** 2)
    found = NESTA(Prior(rule=rule), stop=Stop(iterations))(clean, operator).x
    excess = float(found.abs().sum() - pursuit.abs().sum())
    yield "nesta: ℓ1 norm above linprog's", excess, "≤", LENGTH * MU / 2


def defaults(count: int, methods: Sequence[str]) -> Iterator[Target]:
    """Each signal has a matrix of its own, and both a scale between 10⁻⁴ and 10⁴."""
    random = generator(2)
    gains, sizes = 10 ** (8 * torch.rand(2, count, 1, generator=random) - 4)
    operator = Dense(torch.randn(count, ROWS, LENGTH, generator=random) * gains[..., None])
    x = signals([10] * count, 1).float() * sizes
    for method in methods:
        found = torchcs.reconstruct(operator(x), operator, method=method).x
        worst = float(((found - x).norm(dim=-1) / x.norm(dim=-1)).max())
        yield f"{method}, no options: the worst error of {count}", worst, "≤", 0.01


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    iterations, count, every = (50, 2, 6) if arguments.quick else (3000, 100, 1)
    report = Report(arguments.output, "sparse", f"{ROWS}×{LENGTH} Gaussian matrices.")
    report.targets([*optima(iterations), *defaults(count, ("auto", *PAPER_METHODS)[::every])])
    report.write()


if __name__ == "__main__":
    main()
