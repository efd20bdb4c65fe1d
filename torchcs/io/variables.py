"""Picking one of the variables in a file, spelled ``FILE:NAME``."""

import os
from collections.abc import Mapping
from pathlib import Path

from torchcs.io.errors import FileError, describe_shape


def split_variable(text: str | Path) -> tuple[Path, str | None]:
    """Split ``data.mat:A`` into path and name; leave existing paths and drives alone."""
    file, _, name = str(text).rpartition(":")
    is_name = bool(name) and not any(separator in name for separator in "/\\")
    # Unlike Path.exists, this does not raise on a name that is too long or forbidden.
    if is_name and Path(file).suffix and not os.path.lexists(text):
        return Path(file), name
    return Path(text), None


def choose_variable(path: Path, shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """Return ``name``, or the only variable; otherwise list the numeric ones in ``shapes``."""
    if not shapes or (name not in shapes and "." in (name or "") and path.suffix.lower() == ".mat"):
        raise FileError(
            f"{path} holds no numeric array{f' {name!r}' if name else ''}; save one as a variable "
            "of its own, outside any struct, cell or object"
        )
    first = next(iter(shapes))
    if name is None and len(shapes) == 1:
        return first
    if name is not None and name in shapes:
        return name
    listing = ", ".join(f"{key!r} ({describe_shape(shape)})" for key, shape in shapes.items())
    problem = "holds several variables:" if name is None else f"has no array {name!r}, only"
    example = first if first.isprintable() else "NAME"
    raise FileError(f"{path} {problem} {listing}; pick one with FILE:NAME, as in {path}:{example}")
