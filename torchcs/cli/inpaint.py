"""`torchcs inpaint`."""

from argparse import Namespace

from torchcs.cli import arguments as shared
from torchcs.cli.startup import start

HELP = "fill the holes in pictures, arrays and CSV tables"
DESCRIPTION = (
    "Fill the holes in pictures, arrays and CSV tables. Whatever is known stays as it is, unless "
    "--noise is given. Example: torchcs inpaint photo.png --known mask.png -o filled.png"
)


def add_arguments(parser: shared.Parser) -> None:
    shared.add_files(parser, "pictures, arrays (FILE or FILE:VARIABLE) or tables", "a file")
    holes = parser.add_argument_group(
        "holes",
        "NaN and empty cells are always holes. MASK is a file, or a folder matched by name.",
    )
    either = holes.add_mutually_exclusive_group()
    either.add_argument("--known", metavar="MASK", help="white where a pixel is known")
    either.add_argument("--missing", metavar="MASK", help="white where a pixel is missing")
    holes.add_argument(
        "--missing-value",
        type=shared.numbers,
        metavar="V",
        help="this value marks holes; a colour is written as 255,0,255",
    )
    holes.add_argument("--missing-alpha", action="store_true", help="transparency marks holes")
    shared.add_ndim(parser)
    parser.add_argument(
        "--tile", type=shared.whole(64), metavar="SIDE", help="solve larger pictures in tiles"
    )
    shared.add_method(parser)
    shared.add_batch(parser, formats="that of each input")


def run(arguments: Namespace) -> int:
    start(arguments)
    from torchcs.cli.batch import engine_from, plan_from, run_plan
    from torchcs.jobs.holes import Holes
    from torchcs.jobs.inpainting import Inpaint

    engine = engine_from(arguments)
    holes = Holes(
        known=arguments.known,
        missing=arguments.missing,
        value=arguments.missing_value,
        alpha=arguments.missing_alpha,
        limit=arguments.max_values,
    )
    job = Inpaint(
        holes,
        noise=arguments.noise,
        tile=arguments.tile,
        ndim=arguments.ndim,
        reference=arguments.reference,
        limit=arguments.max_values,
    )
    plan = plan_from(job, arguments, arguments.format)
    return run_plan(plan, engine, batch_size=arguments.batch_size, report=arguments.report)
