"""The quality of the default methods, beside peers and published figures."""

from collections.abc import Sequence

import torch

from experiments import common
from experiments.quality import measured, mixed, pixels
from experiments.report import Report

PARTS = {"pixels": pixels.run, "mixed": mixed.run, "measured": measured.run}


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    arguments = parser.parse_args(argv)
    data = None if arguments.quick else arguments.data
    if data is None and not arguments.quick:
        parser.error("give --data or set TORCHCS_DATA, or use --quick")
    source = "the bundled photographs and stand-in measurements" if data is None else "public data"
    report = Report(arguments.output, "quality", f"On {source}. PSNR in dB, unless stated.")
    for name in [arguments.only] if arguments.only else PARTS:
        PARTS[name](report, data)
    report.write()


if __name__ == "__main__":
    main()
