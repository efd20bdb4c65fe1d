"""Checks of what a header claims, made before any memory is set aside for it."""

from pathlib import Path

from torchcs.io.errors import FileError, damaged

DEFAULT_LIMIT = 1_000_000_000
"""The most values read from one file: 333 megapixels of RGB, or 1,000 of grey."""

DEFLATE_RATIO = 1032
"""The most bytes that one byte of a deflate stream (PNG, ZIP, MATLAB 5) can stand for."""


def check_limit(path: Path, count: int, *, limit: int = DEFAULT_LIMIT) -> None:
    """Refuse a file that claims ``count`` values if that is more than ``limit``."""
    if count > limit:
        raise FileError(
            f"{path} claims {count:,} values, above the limit of {limit:,}; "
            "if that is its true size, raise the limit with --max-values"
        )


def check_length(path: Path, *, needed: int, present: int) -> None:
    """Refuse a file with fewer bytes than its header calls for."""
    if needed > present:
        raise damaged(path, f"its header calls for {needed:,} bytes but there are {present:,}")
