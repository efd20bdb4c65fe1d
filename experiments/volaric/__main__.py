"""Volaric & Sucic (2023, 2024): FICI-TwIST against four rivals on missing pixels."""

from collections.abc import Sequence

import torch

from experiments import common
from experiments.report import Report
from experiments.volaric import errors, questions, setting, targets, times

PARTS = {
    "errors": errors.run,
    "targets": targets.run,
    "questions": questions.run,
    "times": times.run,
}


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--masks", type=int, default=5, help="at the ratio 0.4; a sweep takes one")
    parser.add_argument("--part", choices=PARTS, help="run only this part")
    arguments = parser.parse_args(argv)
    plan = setting.plan(arguments.data, arguments.quick, arguments.masks)
    setup = f"Pictures: {', '.join(plan.pictures)}; the first where none is named. {plan.stop()}."
    for part in [arguments.part] if arguments.part else PARTS:
        report = Report(arguments.output, f"volaric-{part}", setup)
        PARTS[part](report, plan)
        report.write()


if __name__ == "__main__":
    main()
