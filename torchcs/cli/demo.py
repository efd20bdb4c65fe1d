"""`torchcs demo`."""

import time
from argparse import Namespace
from pathlib import Path

from torchcs.cli.arguments import Parser

HELP = "restore a photograph from 40 %% of its pixels, with several methods"
DESCRIPTION = (
    "Drop 60 % of a photograph's pixels, restore it with the papers' methods and the default, and "
    "write the results side by side as torchcs-demo.png, in place of any earlier one."
)

_RATIO = 0.4
_METHODS = ("twist", "fici-twist", "fipita", "saita", "shifted-dct", "auto")


def add_arguments(parser: Parser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="the folder for the picture (default: demo)",
    )


def run(arguments: Namespace) -> int:
    import pywt.data
    import torch

    from torchcs import inpaint, metrics, operators
    from torchcs.io.atomic import make_folder
    from torchcs.jobs.plots import plot_pictures
    from torchcs.jobs.processes import choose_device

    path, device = arguments.output / "torchcs-demo.png", choose_device(None)
    make_folder(path)
    photo = torch.nn.functional.avg_pool2d(torch.tensor(pywt.data.camera())[None].float(), 2)[0]
    known = operators.random_mask(photo.shape, _RATIO)
    damaged = photo * known
    pictures = {"original": photo.numpy(), f"{_RATIO:.0%} of the pixels": damaged.numpy()}
    print(f"Restoring a 256×256 photograph from {_RATIO:.0%} of its pixels, on {device}.\n")
    print(f"{'method':<14}{'PSNR':>9}{'time':>10}", flush=True)
    for method in _METHODS:
        # Loading and compiling are paid once, so they are kept out of the time.
        few = None if method == "auto" else 2
        inpaint(damaged, known=known, method=method, iterations=few, device=device)
        start = time.perf_counter()
        filled = inpaint(damaged, known=known, method=method, device=device).clamp(0, 255)
        seconds, psnr = time.perf_counter() - start, float(metrics.psnr(filled, photo))
        print(f"{method:<14}{psnr:>6.2f} dB{seconds:>8.2f} s", flush=True)
        pictures[f"{method}: {psnr:.2f} dB"] = filled.numpy()
    plot_pictures(path, pictures, columns=4)
    print(f"\nwrote {path}")
    return 0
