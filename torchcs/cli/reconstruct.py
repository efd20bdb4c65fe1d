"""`torchcs reconstruct`."""

from argparse import ArgumentTypeError, BooleanOptionalAction, Namespace
from pathlib import Path

from torchcs.cli import arguments as shared
from torchcs.cli.startup import start

HELP = "recover signals from measurement files, or from your own arrays"
DESCRIPTION = (
    "Recover signals from the files of `torchcs sample`, or from your own arrays with a matrix or "
    "as k-space. Example: torchcs reconstruct data.mat:y --matrix data.mat:A -o x.npy"
)

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def add_arguments(parser: shared.Parser) -> None:
    shared.add_files(
        parser, "measurement files or arrays (FILE or FILE:VARIABLE)", "an array, a picture"
    )
    parser.add_argument(
        "--plot", type=_plot, metavar="FILE", help="draw one input's result and convergence"
    )
    add = parser.add_argument_group("your own matrix").add_argument
    add("--matrix", metavar="FILE", help="M×N, dense or sparse; or a folder matched by name")
    add(
        "--shape",
        type=shared.shape,
        metavar="HxW",
        help="the signal is a picture, which the matrix measured whole or in square blocks",
    )
    add = parser.add_argument_group(
        "your own k-space", "Each option implies --kspace."
    ).add_argument
    add("--kspace", action="store_true", help="the input is k-space, zero where not sampled")
    add("--kspace-mask", metavar="MASK", help="white where sampled; or a folder matched by name")
    add("--coils", action=BooleanOptionalAction, help="the planes are coils and not slices")
    add("--sensitivities", metavar="FILE", help="of the coils (default: estimate them)")
    add(
        "--centered",
        action=BooleanOptionalAction,
        help="frequency zero lies in the middle (default: if the energy does)",
    )
    add(
        "--real",
        action=BooleanOptionalAction,
        help="the picture is real (default: if k-space has that symmetry)",
    )
    shared.add_method(parser)
    shared.add_batch(parser, formats="npy")


def run(arguments: Namespace) -> int:
    start(arguments)
    from torchcs.cli.batch import engine_from, plan_from, run_plan
    from torchcs.io.atomic import make_folder
    from torchcs.jobs.reconstruction import Reconstruct

    engine, plot = engine_from(arguments), arguments.plot
    job = Reconstruct(
        matrix=arguments.matrix,
        shape=arguments.shape,
        kspace=arguments.kspace,
        kspace_mask=arguments.kspace_mask,
        coils=arguments.coils,
        sensitivities=arguments.sensitivities,
        centered=arguments.centered,
        real=arguments.real,
        noise=arguments.noise,
        reference=arguments.reference,
        plot=plot,
        limit=arguments.max_values,
    )
    plan = plan_from(job, arguments, arguments.format)
    if plot is not None:
        if len(plan) > 1:
            raise ValueError(f"--plot draws one file, and there are {len(plan):,}; name one input")
        plan.check_apart(plot)
        if plot.exists() and not (arguments.overwrite or next(plan.tasks()).target.exists()):
            raise ValueError(f"{plot} exists; --overwrite replaces it")
        make_folder(plot)
    return run_plan(plan, engine, batch_size=arguments.batch_size, report=arguments.report)


def _plot(text: str) -> Path:
    if Path(text).suffix.lower() not in _PLOT_SUFFIXES:
        raise ArgumentTypeError(f"{text!r} does not end in one of {', '.join(_PLOT_SUFFIXES)}")
    return Path(text)
