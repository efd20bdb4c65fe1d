"""Lines for the terminal. This module loads nothing, so that an error can come at once."""

import sys


def complain(level: str, message: str) -> None:
    """Print one line on standard error."""
    print(printable(f"torchcs: {level}: {message}"), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Escape what a file's name may hold and a line may not: breaks, and undecodable bytes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
