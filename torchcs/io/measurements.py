"""The measurement file: y with its operator and noise level, as an ``.npz`` without pickles.

The operator is stored as its own arrays and never as a seed, as random generators may change.
"""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchcs import operators
from torchcs.io.atomic import atomic_write
from torchcs.io.errors import FileError, damaged, reading
from torchcs.io.limits import DEFAULT_LIMIT, check_limit
from torchcs.io.npy import MEASUREMENT_HEADER, read_npz
from torchcs.io.signals import Form
from torchcs.operators import Operator

__all__ = ["Measurement", "read_measurement", "write_measurement"]

VERSION = 1

_OPERATOR = "operator."
# The only classes that a file can name, each with the arguments that rebuild it.
_ARGUMENTS = {
    "Inpainting": ("known", "ndim"),
    "Dense": ("matrix", "shape"),
    "BlockDense": ("matrix", "shape", "block"),
    "Hadamard": ("shape", "rows", "order"),
    "SpreadSpectrum": ("shape", "rows", "signs", "transform", "real"),
    "Fourier": ("mask", "real", "centered", "ndim"),
    "MultiCoil": ("mask", "sensitivities", "centered", "ndim"),
}


@dataclass(frozen=True, eq=False)
class Measurement:
    """Everything that a reconstruction needs.

    Attributes:
        y: The measurements, with any batch axes first.
        operator: How they were taken.
        noise: The root mean square of their noise, if it is known.
        form: How to write the result as the picture or array that was measured. With it, the
            batch axes of ``y`` are pages and channels.
    """

    y: np.ndarray | Tensor
    operator: Operator
    noise: float | None = None
    form: Form | None = None


def write_measurement(path: str | Path, measurement: Measurement) -> None:
    """Write atomically. The name must end in ``.npz``."""
    path, form = Path(path), measurement.form
    if path.suffix.lower() != ".npz":
        raise FileError(f"cannot write {path}: end the name of a measurement file in .npz")
    measurement.operator.checked_measurement(measurement.y)
    settings, arrays = _describe(measurement.operator)
    noise = None if measurement.noise is None else float(measurement.noise)
    header: dict[str, Any] = {"version": VERSION, "operator": settings, "noise": noise}
    arrays["y"] = _numpy(measurement.y)
    if form is not None:
        header["form"] = {
            name: getattr(form, name) for name in ("shape", "dtype", "mode", "resolution")
        }
        if form.alpha is not None:
            arrays["alpha"] = form.alpha
        if form.icc_profile:
            arrays["icc_profile"] = np.frombuffer(form.icc_profile, np.uint8)
    arrays[MEASUREMENT_HEADER] = np.array(json.dumps(header))
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def read_measurement(path: str | Path, *, limit: int = DEFAULT_LIMIT) -> Measurement:
    """Read a file of this version or an older one."""
    path = Path(path)
    arrays = read_npz(path, limit=limit)
    if MEASUREMENT_HEADER not in arrays:
        raise FileError(f"{path} is not a measurement file; make one with torchcs sample")
    with reading(path):
        header = json.loads(str(arrays[MEASUREMENT_HEADER]))
        if header["version"] > VERSION:
            raise FileError(
                f"{path} is a measurement file of version {header['version']}, but this torchcs "
                f"reads up to version {VERSION}; upgrade torchcs"
            )
        operator, y = _rebuild(path, header["operator"], arrays, limit), arrays["y"]
        operator.checked_measurement(y)
        batch = y.shape[: -len(operator.measurement_shape)]
        size = math.prod(batch) * math.prod(operator.shape)
        check_limit(path, size, limit=limit)
        form = _form(header["form"], arrays) if "form" in header else None
        if form is not None and (len(batch) != 2 or math.prod(form.shape) != size):
            raise damaged(path, "its picture and its measurements differ in size")
        noise = None if header["noise"] is None else float(header["noise"])
        return Measurement(y, operator, noise, form)


def fingerprint(operator: Operator) -> bytes:
    """Return a digest that only equal operators share."""
    settings, arrays = _describe(operator)
    digest = hashlib.sha256(json.dumps(settings).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def _describe(operator: Operator) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Split an operator's arguments into those for the header and the arrays."""
    kind = type(operator).__name__
    if kind not in _ARGUMENTS or type(operator) is not getattr(operators, kind):
        raise ValueError(
            f"a measurement file cannot hold a {kind} operator, only {', '.join(_ARGUMENTS)}; "
            "save y as an array, and build the operator in Python"
        )
    settings, arrays = {"kind": kind}, {}
    for name in _ARGUMENTS[kind]:
        value: Any = len(operator.shape) if name == "ndim" else getattr(operator, name)
        if not isinstance(value, Tensor):
            settings[name] = value
        elif value.is_sparse:
            raise ValueError(
                "a measurement file cannot hold a sparse matrix; "
                "save y as an array, and give the matrix to reconstruct as --matrix"
            )
        else:
            arrays[_OPERATOR + name] = _numpy(value)
    return settings, arrays


def _rebuild(
    path: Path, settings: dict[str, Any], arrays: dict[str, np.ndarray], limit: int
) -> Operator:
    kind = settings["kind"]
    if kind not in _ARGUMENTS:
        raise FileError(f"{path} holds the unknown operator {kind!r:.40}; upgrade torchcs")
    check_limit(path, math.prod(map(int, settings.get("shape", ()))), limit=limit)
    arguments = {
        name: settings[name] if name in settings else arrays[_OPERATOR + name]
        for name in _ARGUMENTS[kind]
    }
    return getattr(operators, kind)(**arguments)


def _form(fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> Form:
    return Form(
        tuple(map(int, fields["shape"])),
        np.dtype(fields["dtype"]).name,
        fields["mode"],
        arrays.get("alpha"),
        arrays["icc_profile"].tobytes() if "icc_profile" in arrays else None,
        tuple(fields["resolution"]) if fields["resolution"] else None,
    )


def _numpy(value: np.ndarray | Tensor) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
