"""A thousand small lasso problems with one matrix, against scikit-learn's coordinate descent."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from sklearn.linear_model import Lasso

from experiments.speed.bench import OURS, Bench, Row
from torchcs.operators import Dense
from torchcs.solvers import FISTA, Prior, Stop
from torchcs.thresholds import Falling

LAMBDA, GAP = 0.01, 1e-6
ROWS, COLUMNS, DENSITY = 128, 256, 0.12
TOLERANCES = [10 ** (-i / 4) for i in range(14, 32)]


def problems(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((ROWS, COLUMNS)) / ROWS**0.5
    x = random.standard_normal((count, COLUMNS)) * (random.random((count, COLUMNS)) < DENSITY)
    return matrix.astype(np.float32), (x @ matrix.T).astype(np.float32)


def objective(matrix: np.ndarray, y: np.ndarray, x: np.ndarray) -> float:
    """Of all problems together."""
    x = x.astype(np.float64)
    return float(((y - x @ matrix.T) ** 2).sum() / 2 + LAMBDA * abs(x).sum())


def ours(matrix: np.ndarray, y: np.ndarray, device: torch.device, tolerance: float) -> np.ndarray:
    """The settings were chosen on seed 1. Momentum bears steps of up to 4/3 · τ."""
    prior = Prior(rule=Falling(0.1, iterations=30, lam=LAMBDA))
    solver = FISTA(prior, restart="reset", step=1.3, stop=Stop(3000, tolerance, every=10))
    return solver(torch.from_numpy(y).to(device), Dense(matrix).to(device)).x.numpy(force=True)


def scikit_learn(matrix: np.ndarray, y: np.ndarray, tolerance: float) -> np.ndarray:
    # Its objective is ours divided by the number of rows.
    model = Lasso(
        LAMBDA / ROWS, fit_intercept=False, precompute=True, tol=tolerance, max_iter=10**4
    )
    return model.fit(matrix, y.T).coef_


def side_by_side(matrix: np.ndarray, y: np.ndarray, tolerance: float) -> np.ndarray:
    """scikit-learn solves on one thread, so here each thread gets a share of the problems."""
    with ThreadPoolExecutor(threads := torch.get_num_threads()) as pool:
        solve = functools.partial(scikit_learn, matrix, tolerance=tolerance)
        return np.concatenate(list(pool.map(solve, np.array_split(y, threads))))


def against_scikit_learn(bench: Bench) -> Iterator[Row]:
    matrix, y = problems(count := 20 if bench.quick else 1000)
    exact = scikit_learn(matrix.astype(np.float64), y.astype(np.float64), 1e-9)
    goal = objective(matrix, y, exact) * (1 + GAP)

    def loosest(solve: Callable[[float], np.ndarray]) -> functools.partial[np.ndarray]:
        for tolerance in TOLERANCES:
            if objective(matrix, y, solve(tolerance)) <= goal:
                return functools.partial(solve, tolerance)
        raise RuntimeError(f"{solve} does not reach the objective")

    jobs = {
        OURS: loosest(functools.partial(ours, matrix, y, bench.device)),
        "scikit-learn": (alone := loosest(functools.partial(scikit_learn, matrix, y))),
        "scikit-learn, threaded": functools.partial(side_by_side, matrix, y, *alone.args[-1:]),
    }
    details = {name: {"to objective": time} for name, time in bench.race(jobs, 3).items()}
    yield Row.against_fastest(f"{count:,} lasso problems", details, "to objective", 2)
