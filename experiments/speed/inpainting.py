"""`inpaint` against scikit-image's biharmonic inpainting."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from skimage.restoration import inpaint_biharmonic

import torchcs
from experiments.common import psnr
from experiments.speed.bench import OURS, Bench, Row


def against_biharmonic(bench: Bench) -> Iterator[Row]:
    small, large = bench.side, 128 if bench.quick else 1024
    for side, methods in ((small, ("shifted-dct", "learned")), (large, ("shifted-dct",))):
        picture, y, operator = bench.sampled(side)
        image, known = y.numpy(force=True), operator.known.numpy(force=True)
        fill = functools.partial(torchcs.inpaint, image, known=known, device=bench.device)
        jobs = {method: functools.partial(fill, method=method) for method in methods}
        jobs["biharmonic"] = functools.partial(inpaint_biharmonic, image, ~known)
        filled: dict[str, np.ndarray] = {}
        keeping = {name: functools.partial(_keep, filled, name, job) for name, job in jobs.items()}
        times = bench.race(keeping, 7 if side == small else 1)
        scores = {name: {"time": times[name], "PSNR": psnr(filled[name], picture)} for name in jobs}
        for method in methods:
            faster = None if method == "learned" else 8 if side == small else 15
            yield Row(
                f"`inpaint`, `{method}`, {side}²",
                times[method],
                "biharmonic",
                times["biharmonic"],
                faster,
                1.5 if faster is None else None,
                {OURS: scores[method], "scikit-image": scores["biharmonic"]},
            )


def _keep(filled: dict[str, np.ndarray], name: str, job: Callable[[], np.ndarray]) -> None:
    filled[name] = job()
