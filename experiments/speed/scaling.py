"""How our time grows with the picture, and with the batch."""

import functools
from collections.abc import Iterator

import torchcs
from experiments.speed.bench import Bench, Row
from experiments.speed.iterations import fista
from torchcs.transforms import CDF97, DCT, Blocks, Undecimated, Wavelet

TRANSFORMS = {
    "8×8 DCT": Blocks(DCT()),
    "8×8 CDF 9/7": Blocks(CDF97()),
    "shifted 16×16 DCT": Blocks(DCT(), 16, shifts=3, moving=True),
    "whole DCT": DCT(),
    "whole CDF 9/7": CDF97(),
    "whole db4": Wavelet("db4"),
    "undecimated db2": Undecimated("db2"),
}
BATCH = 32


def with_size(bench: Bench) -> Iterator[Row]:
    sides = (64, 128) if bench.quick else (512, 2048)
    problems = {str(side): bench.sampled(side)[1:] for side in sides}
    for name, transform in TRANSFORMS.items():
        count = _iterations(bench, name)
        solve = fista(transform, count)
        times = bench.race(
            {n: functools.partial(solve, *given) for n, given in problems.items()}, 3
        )
        small, large = (times[str(side)] / side**2 / count for side in sides)
        yield Row(f"A pixel at {sides[1]}², {name}", large, f"at {sides[0]}²", small, slower=2)


def with_batch(bench: Bench) -> Iterator[Row]:
    _, y, operator = bench.sampled(bench.side)
    batches = {"one": y, "many": y.repeat(BATCH, 1, 1)}
    for name, transform in TRANSFORMS.items():
        count = _iterations(bench, name)
        solve = fista(transform, count)
        times = bench.race(
            {n: functools.partial(solve, b, operator) for n, b in batches.items()}, 3
        )
        work = f"A sample of {BATCH}, {name}"
        yield Row(work, times["many"] / BATCH / count, "alone", times["one"] / count, slower=1)
    fill = functools.partial(torchcs.inpaint, known=operator.known, method="shifted-dct")
    times = bench.race({n: functools.partial(fill, b) for n, b in batches.items()}, 3)
    work = f"A sample of {BATCH}, all of `inpaint`"
    yield Row(work, times["many"] / BATCH, "alone", times["one"], slower=1)


def _iterations(bench: Bench, name: str) -> int:
    return 2 if bench.quick else 10 if name.startswith("undecimated") else 50
