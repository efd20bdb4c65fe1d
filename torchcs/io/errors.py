"""One-line errors that name the file, the cause and the remedy."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_READ_REMEDIES = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EISDIR: "name a file inside it",
    errno.EACCES: "check its permissions",
}


class FileError(ValueError):
    """A file cannot be used as asked; the message is ready to show to the user."""


def damaged(path: Path, cause: str) -> FileError:
    """Return the error for a file that is cut short or contradicts itself."""
    return FileError(f"{path} is truncated or damaged ({cause}); copy or export it again")


def describe_shape(shape: tuple[int, ...]) -> str:
    """Spell a shape as ``256×255``."""
    return "×".join(map(str, shape)) or "a single number"


def one_line(error: BaseException) -> str:
    """Return a library's complaint, short and free of control characters."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(error))
    return " ".join(text.split())[:160] or type(error).__name__


def reworded(error: OSError, message: str) -> OSError:
    """Return an error of the same type and ``errno`` whose text is just ``message``."""
    result = type(error)(message)
    result.errno = error.errno
    return result


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong while reading ``path`` into a ``ValueError`` or ``OSError``."""
    try:
        if path.is_fifo():  # opening it could wait for ever
            raise FileError(f"{path} is a pipe; save its content as a file")
        with path.open("rb") as file:
            empty = not file.read(1)
    except OSError as error:
        remedy = _READ_REMEDIES.get(error.errno or 0, "check the path and the disk")
        raise reworded(error, f"cannot read {path}: {error.strerror}; {remedy}") from error
    if empty:
        raise FileError(f"{path} is empty; copy or export it again")
    try:
        yield
    except FileError:
        raise
    except MemoryError as error:
        raise FileError(f"{path} does not fit in memory; free some, or split the file") from error
    except Exception as error:
        # Decoders answer damage with anything from SyntaxError to ZeroDivisionError.
        raise damaged(path, one_line(error)) from error
