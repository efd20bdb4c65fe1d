"""What a command costs before and beside its work."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

from experiments.speed.bench import Bench, Row


def commands(bench: Bench) -> Iterator[Row]:
    _, y, operator = bench.sampled(bench.side)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Image.fromarray(y.byte().numpy(force=True)).save(photo := folder / "photo.png")
        Image.fromarray(operator.known.numpy(force=True)).save(mask := folder / "mask.png")

        def inpaint(method: str, **variables: str) -> None:
            output = Path(tempfile.mkdtemp(dir=folder)) / "filled.png"
            options = "--known", mask, "--method", method, "-o", output
            _python("-m", "torchcs", "inpaint", photo, *options, **variables)

        methods = ["shifted-dct"] if bench.quick else ["auto", "shifted-dct"]
        jobs = {method: functools.partial(inpaint, method) for method in methods}
        jobs["help"] = functools.partial(_python, "-m", "torchcs", "--help")
        jobs["torch"] = functools.partial(_python, "-c", "import torch")
        times, start = bench.race(jobs, 3), time.perf_counter()
        if not bench.quick:
            inpaint("shifted-dct", NUMBA_CACHE_DIR=str(folder / "empty cache"))
            compiling = time.perf_counter() - start - times["shifted-dct"]
            yield Row("Compiling the block kernel, the largest", compiling, "allowed", 10, slower=1)
    yield Row("`torchcs --help`", times["help"], "allowed", 0.5, slower=1)
    for method in methods:
        work = f"`torchcs inpaint --method {method}`"
        yield Row(work, times[method], "`import torch` + 1.5 s", times["torch"] + 1.5, slower=1)


def _python(*arguments: str | os.PathLike[str], **variables: str) -> None:
    subprocess.run(
        [sys.executable, *arguments],
        check=True,
        stdout=subprocess.DEVNULL,
        env=os.environ | variables,
    )
