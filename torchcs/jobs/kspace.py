"""From a user's own k-space to a measurement, with the conventions read from the data."""

from pathlib import Path
from typing import Any

import numpy as np

from torchcs.io.errors import FileError, describe_shape
from torchcs.io.measurements import Measurement, fingerprint
from torchcs.io.signals import Form, arrange, read_dense, squeezed
from torchcs.jobs.folders import Companion
from torchcs.jobs.holes import fitted_mask, mask_companion
from torchcs.jobs.items import Task
from torchcs.jobs.sensors import Posed, Sensor
from torchcs.operators import Fourier, MultiCoil, Operator

_SYMMETRIC = 1e-3  # rounding stays below this asymmetry, and any scanner's phase far above it


class KSpace(Sensor):
    """Samples of the unitary DFT: where the mask is white, or else where they are not zero."""

    def __init__(
        self,
        mask: str | Path | None,
        *,
        coils: bool | None,
        sensitivities: str | Path | None,
        centered: bool | None,
        real: bool | None,
        limit: int,
    ) -> None:
        self.masks = None if mask is None else mask_companion(mask, limit)
        self.maps = None
        if sensitivities is not None:
            self.maps = Companion(
                sensitivities,
                "sensitivity file",
                lambda path, name: read_dense(path, variable=name, limit=limit),
            )
        self.coils, self.centered, self.real = self.maps is not None or coils, centered, real
        if self.coils and real:
            raise ValueError("the picture of several coils is complex; leave out --real")
        self.companions = [c for c in (self.masks, self.maps) if c is not None]

    def pose(self, task: Task, y: np.ndarray) -> Posed:
        form, y = Form(y.shape, "float32"), arrange(y)
        y = y.astype(np.result_type(y, np.complex64), copy=False)
        mask = y != 0 if self.masks is None else fitted_mask(self.masks, task, y.shape, form)[1]
        if not (mask & (y != 0)).any():
            raise FileError(f"{task.source} is zero wherever it was sampled; check it and its mask")
        finite, ndim = np.nan_to_num(y, posinf=0, neginf=0), y.ndim - 2
        centered = is_centered(abs(finite) ** 2, ndim) if self.centered is None else self.centered
        notes = []
        if np.mean((finite == 0)[np.broadcast_to(mask, y.shape)]) > 0.25:
            notes.append("much that the mask marks as sampled is zero; is it inverted or shifted?")
        if self.coils:
            y, operator = self._with_coils(task, y, mask, form, centered)
            form = Form((len(y),) * (len(y) > 1) + operator.shape, "float32")
        else:
            if self.coils is None and (planes := y.shape[0] * y.shape[1]) > 1 and ndim == 2:
                notes.append(f"took its {planes} planes as slices; say --coils or --no-coils")
            real = _is_real(finite * mask, ndim, centered) if self.real is None else self.real
            operator = Fourier(_shared(mask), real=real, centered=centered, ndim=ndim)
        return Posed(Measurement(y, operator, None, form), fingerprint(operator), notes)

    def _with_coils(
        self, task: Task, y: np.ndarray, mask: np.ndarray, form: Form, centered: bool
    ) -> tuple[np.ndarray, Operator]:
        mask = _by_coil(task.source, np.broadcast_to(mask, y.shape), form.shape).max(2)
        y = _by_coil(task.source, y, form.shape)
        if self.maps is None:
            return y, MultiCoil.from_kspace(y, _shared(mask), centered=centered)
        path, stored = self.maps.read(task.name, task.source)
        maps = _by_coil(path, arrange(stored), stored.shape)
        if maps.shape[1:] != y.shape[1:] or len(maps) not in (1, len(y)):
            raise FileError(
                f"the sensitivities in {path} are {describe_shape(stored.shape)} but "
                f"{task.source} is {describe_shape(form.shape)}"
            )
        return y, MultiCoil(_shared(mask), _shared(maps), centered=centered)


def is_centered(weights: np.ndarray, ndim: int) -> bool:
    """Whether energy, or the density of a mask, is greater in the middle than at the corners."""
    axes = tuple(range(-ndim, 0))
    middle: Any = (..., *(slice(n // 4, n - n // 4) for n in weights.shape[-ndim:]))
    return bool(weights[middle].sum() > np.fft.fftshift(weights, axes)[middle].sum())


def _is_real(y: np.ndarray, ndim: int, centered: bool) -> bool:
    """Whether opposite frequencies are conjugate, in enough places to tell."""
    axes = tuple(range(-ndim, 0))
    y = np.fft.ifftshift(y, axes) if centered else y
    opposite = np.roll(np.flip(y, axes), 1, axes).conj()
    paired = (y != 0) & (opposite != 0)
    # The median, as the strong and always real mean would outweigh the rest in a sum.
    errors = abs(y - opposite)[paired] / abs(y)[paired]
    return bool(errors.size > 16 * y.shape[0] * y.shape[1] and np.median(errors) < _SYMMETRIC)


def _by_coil(path: Path, arranged: np.ndarray, stored: tuple[int, ...]) -> np.ndarray:
    """(slices, 1, coils, H, W), whether the file has its coils before H and W or after them."""
    lengths = squeezed(stored)
    if len(lengths) < 3:
        raise FileError(f"{path} is {describe_shape(stored)}, which has no axis of coils")
    coils = arranged.shape[1] if arranged.shape[1] > 1 else lengths[-3]
    return arranged.reshape(-1, 1, coils, *arranged.shape[2:])


def _shared(array: np.ndarray) -> np.ndarray:
    """Drop the axes of samples and channels if all are alike, so that files can share a batch."""
    return array[0, 0] if (array == array[0, 0]).all() else array
