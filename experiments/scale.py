"""How `torchcs inpaint` scales: with the pixels of one picture, with files, and with tiles."""

import contextlib
import io
import multiprocessing
import re
import resource
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

import torchcs
from experiments import common
from torchcs import cli

RATIO = 0.4
METHOD = "shifted-dct"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float  # of all threads; other programs disturb this less
    mebibytes: float  # the peak of the whole process, torch included


def scene(height: int, width: int) -> np.ndarray:
    """A bundled photograph, mirrored until it has this size."""
    photo = common.bundled(512)["camera"].numpy().astype(np.uint8)[:height, :width]
    return np.pad(photo, ((0, height - len(photo)), (0, width - photo.shape[1])), "symmetric")


def random_mask(height: int, width: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 100, (height, width), np.uint8) < 100 * RATIO


def picture_job(folder: Path, side: int) -> list[str]:
    """Write one damaged picture and its mask, and return the arguments that fill it."""
    photo, mask, known = (
        folder / f"{side}.png",
        folder / f"{side}-mask.png",
        random_mask(side, side),
    )
    Image.fromarray(scene(side, side) * known).save(photo, compress_level=1)
    Image.fromarray(known).save(mask, compress_level=1)
    return [str(photo), "--known", str(mask), "-o", str(folder / f"{side}-filled.png")]


def folder_job(folder: Path, count: int) -> list[str]:
    """The same for a folder of 64×64 pictures with one mask."""
    photos, mask, known = folder / str(count), folder / "mask.png", random_mask(64, 64)
    photos.mkdir()
    Image.fromarray(known).save(mask)
    crops = scene(512, 512).reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(-1, 64, 64)
    for i in range(count):
        Image.fromarray(crops[i % len(crops)] * known).save(photos / f"{i}.png", compress_level=1)
    return [str(photos), "--known", str(mask), "-o", str(folder / f"{count}-filled")]


def costs(jobs: Sequence[list[str]]) -> list[Cost]:
    """Run jobs of growing size in a new process. The first only warms it up."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return list(process.map(_cost, jobs))[1:]


def _cost(job: list[str]) -> Cost:
    start, cpu = time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        if cli.main(["inpaint", *job, "--method", METHOD, "--device", "cpu"]):
            raise RuntimeError(f"torchcs inpaint {' '.join(job)} failed")
    return Cost(time.perf_counter() - start, time.process_time() - cpu, _peak_bytes() / 2**20)


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, getrusage starts from the size of the parent process.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def tiling_effect(method: str, side: int) -> dict[str, float]:
    """Tiles of half the side against the whole picture, with a wide hole where they might meet."""
    truth = torch.from_numpy(scene(side, side)).float()
    known = torch.from_numpy(random_mask(side, side))
    known[side // 4 : side // 2, side // 4 : side // 2] = False
    whole, tiled = (
        torchcs.inpaint(truth * known, known=known, method=method, tile=tile)
        for tile in (side, side // 2)
    )
    # A seam is a row or a column along which the difference between the two jumps.
    seam = max(float((tiled - whole).diff(dim=d).abs().mean(1 - d).max()) for d in (0, 1))
    whole_psnr, tiled_psnr = (common.psnr(x, truth) for x in (whole, tiled))
    return {"whole": whole_psnr, "tiled": tiled_psnr, "seam": seam}


def main(argv: Sequence[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    side, count, tiled = (640, 100, 256) if arguments.quick else (10_000, 5_000, 1024)
    sides, counts = (side // 5, round(side / 10**0.5), side), (count // 50, count // 10, count)
    with tempfile.TemporaryDirectory() as name:
        small, large = costs([picture_job(Path(name), n) for n in sides])
        few, many = costs([folder_job(Path(name), n) for n in counts])
    tiles = {method: tiling_effect(method, tiled) for method in (METHOD, "auto")}

    runs = {
        f"one picture of {sides[1] ** 2 / 1e6:.3g} megapixels": small,
        f"one picture of {sides[2] ** 2 / 1e6:.3g} megapixels": large,
        f"{counts[1]:,} files of 64×64": few,
        f"{counts[2]:,} files of 64×64": many,
    }
    rows: list[tuple[str, float | str, str]] = [
        ("peak memory for the large picture, GiB", large.mebibytes / 1024, "under 3"),
        ("time for ten times the pixels", large.seconds / small.seconds, "at most 12"),
        ("time for ten times the files", many.seconds / few.seconds, "at most 12"),
        ("memory for ten times the files", many.mebibytes / few.mebibytes, "about 1"),
    ]
    for method, effect in tiles.items():
        loss = f"{effect['whole'] - effect['tiled']:.4f}"
        rows.append((f"{method}: dB lost to tiles", loss, "at most 0.05"))
        rows.append((f"{method}: strongest seam, grey levels", effect["seam"], "under 0.5"))
    figures = {"runs": {name: cost._asdict() for name, cost in runs.items()}, "tiles": tiles}
    tables = (
        common.table(
            [METHOD, "seconds", "CPU seconds", "peak MiB"], ([n, *cost] for n, cost in runs.items())
        ),
        common.table(["figure", "measured", "target"], rows),
    )
    common.write(arguments.output, "scale", figures, "\n\n".join(tables))


if __name__ == "__main__":
    main()
