"""MATLAB files: up to version 7 through SciPy, version 7.3 through h5py."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchcs.io.errors import FileError
from torchcs.io.limits import DEFLATE_RATIO, check_length, check_limit
from torchcs.io.matlab_checks import check_elements
from torchcs.io.variables import choose_variable

if TYPE_CHECKING:
    import h5py
    from scipy.sparse import sparray

_DTYPES = {"double": "float64", "single": "float32", "logical": "bool", "sparse": "float64"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat(path: Path, variable: str | None, *, limit: int) -> np.ndarray | sparray:
    """Read one numeric variable, with the axes and the class that it has in MATLAB."""
    from scipy.io.matlab import MatReadError, matfile_version

    try:
        with path.open("rb") as file:
            major, _ = matfile_version(file)
    except (ValueError, IndexError, MatReadError) as error:
        raise FileError(f"{path} is not a binary MATLAB file; save it with -v7 or -v7.3") from error
    if major == 2:
        array, matlab_class = _read_hdf5(path, variable, limit)
    else:
        if major == 1:
            check_elements(path)
        array, matlab_class = _read_classic(path, variable, limit)
    # MATLAB stores doubles that are whole numbers in the narrowest integer type.
    dtype = np.dtype(_DTYPES[matlab_class])
    if array.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    if isinstance(array, np.ndarray):
        return array.astype(dtype, copy=False)
    array.data = array.data.astype(dtype, copy=False)
    return array


def write_mat(path: Path, array: np.ndarray, *, name: str) -> None:
    """Write a version 5 file with one variable."""
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, {name: array})


def _read_classic(path: Path, variable: str | None, limit: int) -> tuple[np.ndarray | sparray, str]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        found = {
            name: (shape, matlab_class)
            for name, shape, matlab_class in whosmat(file)
            if matlab_class in _DTYPES and not name.startswith("__")
        }
        name = choose_variable(path, {key: shape for key, (shape, _) in found.items()}, variable)
        shape, matlab_class = found[name]
        count = max(shape) if matlab_class == "sparse" else math.prod(shape)
        check_limit(path, count, limit=limit)
        if matlab_class not in ("sparse", "logical"):  # SciPy calls sparse logicals "logical".
            check_length(path, needed=count // DEFLATE_RATIO, present=path.stat().st_size)
        array = loadmat(file, variable_names=[name], spmatrix=False)[name]
    check_limit(path, array.size, limit=limit)
    return array, matlab_class


def _read_hdf5(path: Path, variable: str | None, limit: int) -> tuple[np.ndarray | sparray, str]:
    import h5py
    from scipy.sparse import csc_array

    with h5py.File(path, "r", locking=False) as file:
        # MATLAB writes no links, and one may lead out of the file.
        names = [key for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)]
        shapes = {key: _shape(file[key]) for key in names if _class(file[key]) in _DTYPES}
        name = choose_variable(path, shapes, variable)
        node, shape = file[name], shapes[name]
        if 0 in shape:
            return np.empty(0), _class(node)
        if "MATLAB_sparse" not in node.attrs:
            return _values(path, node, limit).T, _class(node)
        check_limit(path, max(shape), limit=limit)
        if "data" not in node:
            return csc_array(shape), _class(node)
        parts = tuple(_values(path, node[key], limit) for key in ("data", "ir", "jc"))
        return csc_array(parts, shape=shape), _class(node)


def _class(node: h5py.HLObject) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _shape(node: h5py.HLObject) -> tuple[int, ...]:
    if node.attrs.get("MATLAB_empty"):
        return (0, 0)
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    return node.shape[::-1]


def _values(path: Path, dataset: h5py.Dataset, limit: int) -> np.ndarray:
    check_limit(path, math.prod(dataset.shape), limit=limit)
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{path} keeps its values in other files; save it again from MATLAB")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
