"""From a user's own arrays to a measurement: with a matrix, or as k-space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcs.io.arrays import orient, read_array
from torchcs.io.errors import FileError, describe_shape
from torchcs.io.limits import check_limit
from torchcs.io.measurements import Measurement
from torchcs.io.signals import Form
from torchcs.jobs.folders import Companion
from torchcs.jobs.items import Task
from torchcs.operators import BlockDense, Dense, Operator


class Posed(NamedTuple):
    """A measurement, what those with an equal operator share, and what the user should know."""

    measurement: Measurement
    key: Hashable
    notes: Sequence[str] = ()


class Sensor(ABC):
    """How the arrays in the input files were measured."""

    companions: Sequence[Companion[Any]]

    @abstractmethod
    def pose(self, task: Task, y: np.ndarray) -> Posed:
        """The measurement, with y as (samples, channels, ...), and the form of its result."""


class Matrix(Sensor):
    """y = matrix · x, on vectors, on a picture of `shape`, or on each of its blocks."""

    def __init__(self, text: str | Path, shape: Sequence[int] | None, limit: int) -> None:
        self.matrices, self.limit = matrix_companion(text, limit), limit
        self.companions, self.shape = [self.matrices], shape and tuple(shape)
        self._last: tuple[Hashable, Operator] | None = None

    def pose(self, task: Task, y: np.ndarray) -> Posed:
        path, stored = self.matrices.read(task.name, task.source)
        matrix, rows = orient(stored, y)
        key = (path, matrix.shape)
        if self._last is None or self._last[0] != key:  # an operator keeps its factors
            self._last = key, matrix_operator(path, matrix, self.shape)
        operator, in_columns = self._last[1], rows.shape != y.shape
        notes = []
        if y.ndim == 2 and 1 < y.shape[0] == y.shape[1]:
            notes.append("the array is square, and its rows were taken as the measurements")
        if isinstance(operator, BlockDense):
            rows = _as_blocks(task.source, rows, operator)
        batch = rows.shape[: -len(operator.measurement_shape)]
        check_limit(task.source, math.prod(batch) * math.prod(operator.shape), limit=self.limit)
        shape, samples = (*batch, *operator.shape), (-1, 1)
        if in_columns and len(operator.shape) == 1:  # the results then stand in columns too
            shape, samples = (*operator.shape, y.shape[1]), (1, -1)
        rows = rows.reshape(*samples, *operator.measurement_shape)
        return Posed(Measurement(rows, operator, None, Form(shape, "float32")), key, notes)


def matrix_companion(text: str | Path, limit: int) -> Companion[Any]:
    def read(path: Path, variable: str | None) -> Any:
        matrix = read_array(path, variable=variable, limit=limit)
        if matrix.ndim != 2:
            raise FileError(f"{path} is {describe_shape(matrix.shape)}; a matrix has two axes")
        return matrix

    return Companion(text, "matrix", read)


def matrix_operator(path: Path, matrix: Any, shape: Sequence[int] | None) -> Operator:
    """The matrix on the whole signal if it fits, and else on square blocks of a picture."""
    columns = matrix.shape[1]
    if not shape or math.prod(shape) == columns:
        return Dense(matrix, shape or None)
    if len(shape) == 2 and math.isqrt(columns) ** 2 == columns:
        return BlockDense(matrix, shape)
    raise FileError(
        f"{path} has {columns:,} columns, which fit neither a signal of "
        f"{describe_shape(tuple(shape))} nor square blocks of a picture"
    )


def _as_blocks(source: Path, y: np.ndarray, operator: BlockDense) -> np.ndarray:
    y, blocks = np.atleast_2d(y), operator.measurement_shape[0]
    if y.shape[-2] != blocks:
        raise FileError(
            f"{source} measures {y.shape[-2]:,} blocks of {describe_shape(operator.block)}, but a "
            f"picture of {describe_shape(operator.shape)} has {blocks:,}; check --shape"
        )
    return y
