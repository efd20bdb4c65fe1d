"""Reading and writing numeric arrays, and matching a matrix with its measurements."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchcs.io.atomic import atomic_write
from torchcs.io.cfl import read_cfl, write_cfl
from torchcs.io.errors import FileError, describe_shape, reading
from torchcs.io.limits import DEFAULT_LIMIT
from torchcs.io.matlab import read_mat, write_mat
from torchcs.io.npy import NUMERIC_KINDS, read_npy, read_npz, read_npz_variable
from torchcs.io.variables import split_variable

if TYPE_CHECKING:
    from scipy.sparse import sparray

__all__ = ["ARRAY_SUFFIXES", "orient", "read_array", "read_npz", "split_variable", "write_array"]

ARRAY_SUFFIXES = frozenset({".npy", ".npz", ".mat", ".cfl"})

_CHOICES = ", ".join(sorted(ARRAY_SUFFIXES))
_MAT_BYTES = 2**31


def read_array(
    path: str | Path, *, variable: str | None = None, limit: int = DEFAULT_LIMIT
) -> np.ndarray | sparray:
    """Read a numeric array of at most ``limit`` values; a sparse one comes back as CSR.

    ``variable`` is needed where an ``.npz`` or ``.mat`` file holds several.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    with reading(path):
        if suffix not in ARRAY_SUFFIXES:
            raise FileError(f"{path} is not an array file; save it as one of {_CHOICES}")
        if suffix == ".mat":
            array = read_mat(path, variable, limit=limit)
        elif suffix == ".npz":
            array = read_npz_variable(path, variable, limit=limit)
        elif variable is not None:
            raise FileError(f"{path} holds one array with no name; leave out ':{variable}'")
        else:
            array = (read_npy if suffix == ".npy" else read_cfl)(path, limit=limit)
        if array.dtype.kind not in NUMERIC_KINDS:
            raise FileError(f"{path} holds text, dates or records; save a plain numeric array")
        if 0 in array.shape:
            raise FileError(f"{path} holds an empty array; check the program that wrote it")
        if array.dtype.char in "gG":  # torch has no extended precision
            array = array.astype(complex if array.dtype.kind == "c" else float)
        return array if isinstance(array, np.ndarray) else _checked_csr(array)


def write_array(path: str | Path, array: np.ndarray) -> None:
    """Write atomically, in the format of the suffix; in ``.npz`` and ``.mat`` the name is ``x``."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        raise FileError(f"cannot write {path}: end its name in one of {_CHOICES}")
    if array.dtype.kind not in NUMERIC_KINDS:
        raise FileError(f"cannot write {path}: the array holds {array.dtype}; give numbers")
    if suffix == ".mat" and array.nbytes >= _MAT_BYTES:
        raise FileError(f"cannot write {path}: MATLAB 5 holds less than 2 GiB; use .npy")
    if suffix == ".cfl":
        write_cfl(path, array)
        return
    with atomic_write(path) as temporary:
        if suffix == ".mat":
            write_mat(temporary, array, name="x")
            return
        # Given a name that ends in upper case, NumPy would add a second suffix.
        with temporary.open("wb") as file:
            if suffix == ".npy":
                np.save(file, array)
            else:
                np.savez(file, x=array)


def orient(matrix: np.ndarray | sparray, y: np.ndarray) -> tuple[np.ndarray | sparray, np.ndarray]:
    """Return the matrix as ``(M, N)`` and the measurements as ``(..., M)``.

    They are taken as given if they fit and M ≤ N. Otherwise either may be transposed, provided
    that only one reading fits. A column vector comes back as ``(M,)``.
    """
    shapes = (
        f"the matrix is {describe_shape(matrix.shape)} "
        f"and the measurements are {describe_shape(y.shape)}"
    )
    if matrix.ndim != 2 or y.ndim == 0:
        raise ValueError(f"{shapes}; give an M×N matrix and M values for each signal")
    rows, columns = matrix.shape
    if rows == y.shape[-1] and rows <= columns:
        return matrix, y
    matrices = [matrix] if rows == columns else [matrix, matrix.T]
    layouts = [y]
    if y.ndim == 2:
        layouts.append(y[:, 0] if y.shape[1] == 1 else y.T)
    readings = [(a, b) for a in matrices for b in layouts if a.shape[0] == b.shape[-1]]
    if len(readings) == 1:
        return readings[0]
    problem = "fit in more than one way" if readings else "do not fit"
    raise ValueError(f"{shapes}, which {problem}; give an M×N matrix and M values in each row")


def _checked_csr(matrix: sparray) -> sparray:
    from scipy.sparse import csr_array

    # SciPy's compiled code trusts the indices, and a damaged file may hold any.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return csr_array(matrix)
