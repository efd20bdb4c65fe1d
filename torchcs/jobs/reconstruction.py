"""Recovering signals from measurement files, or from a user's own arrays."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchcs.io.arrays import ARRAY_SUFFIXES
from torchcs.io.errors import FileError
from torchcs.io.limits import DEFAULT_LIMIT
from torchcs.io.measurements import fingerprint, read_measurement
from torchcs.io.npy import is_measurement
from torchcs.io.signals import SIGNAL_SUFFIXES, Form, check_signals, read_dense, write_signals
from torchcs.jobs.items import Engine, Item, Job, Outcome, Task, batched, stacked
from torchcs.jobs.kspace import KSpace
from torchcs.jobs.scoring import References, score
from torchcs.jobs.sensors import Matrix, Posed, Sensor
from torchcs.operators import Operator
from torchcs.recovery.reconstruction import reconstruct
from torchcs.solvers import Status

Sample = tuple[np.ndarray, int]  # one signal's measurements, and its place in its file


class _Solved(NamedTuple):
    x: np.ndarray
    iterations: int
    status: Status
    history: np.ndarray | None  # the residual over ‖y‖ and the change, by iteration


class Reconstruct(Job):
    """`torchcs.reconstruct` on files. The arguments are those of the command."""

    reads, writes, suffix = ARRAY_SUFFIXES, SIGNAL_SUFFIXES, ".npy"

    def __init__(
        self,
        *,
        matrix: str | Path | None = None,
        shape: Sequence[int] | None = None,
        kspace: bool = False,
        kspace_mask: str | Path | None = None,
        coils: bool | None = None,
        sensitivities: str | Path | None = None,
        centered: bool | None = None,
        real: bool | None = None,
        noise: float | None = None,
        reference: str | Path | None = None,
        plot: Path | None = None,
        limit: int = DEFAULT_LIMIT,
    ) -> None:
        self.sensor: Sensor | None = None
        if kspace or any(
            v is not None for v in (kspace_mask, coils, sensitivities, centered, real)
        ):
            if matrix is not None:
                raise ValueError("give either --matrix or the options for k-space, not both")
            self.sensor = KSpace(
                kspace_mask,
                coils=coils,
                sensitivities=sensitivities,
                centered=centered,
                real=real,
                limit=limit,
            )
        if matrix is not None:
            self.sensor = Matrix(matrix, shape, limit)
        elif shape is not None:
            raise ValueError("--shape goes with --matrix; other measurements know their shape")
        self.noise, self.plot, self.limit = noise, plot, limit
        self.references = None if reference is None else References(reference, limit)
        self.companions = [*(self.sensor.companions if self.sensor else ())]
        self.companions += [self.references] if self.references else []

    def load(self, task: Task) -> "_Measured":
        if task.variable is None and is_measurement(task.source):
            if self.sensor is not None:
                raise FileError(
                    f"{task.source} holds its own operator; leave out --matrix and the options "
                    "for k-space"
                )
            measurement = read_measurement(task.source, limit=self.limit)
            return _Measured(self, task, Posed(measurement, fingerprint(measurement.operator)))
        if task.source.suffix.lower() not in self.reads:
            raise FileError(
                f"{task.source} is not an array or a measurement file; "
                "fill a picture with torchcs inpaint, or measure it with torchcs sample"
            )
        if self.sensor is None:
            raise FileError(
                f"{task.source} does not say how it was measured; "
                "give --matrix FILE, --kspace or --kspace-mask FILE"
            )
        y = read_dense(task.source, variable=task.variable, limit=self.limit)
        return _Measured(self, task, self.sensor.pose(task, y))


class _Measured(Item[Sample, _Solved]):
    def __init__(self, job: Reconstruct, task: Task, posed: Posed) -> None:
        measurement, operator = posed.measurement, posed.measurement.operator
        self.job, self.task, self.operator, self.notes = job, task, operator, list(posed.notes)
        self.noise = measurement.noise if job.noise is None else job.noise
        y = np.asarray(measurement.y)
        own = y.shape[: -len(operator.measurement_shape)]
        self.batch = np.broadcast_shapes(own, operator.batch_shape)
        y = np.broadcast_to(y, (*self.batch, *operator.measurement_shape))
        self.samples = [(y[place], i) for i, place in enumerate(np.ndindex(self.batch))]
        self.size = max(math.prod(operator.shape), math.prod(operator.measurement_shape))
        # An operator that differs from sample to sample serves no other file.
        self.key = task if operator.batch_shape else (posed.key, y.dtype, self.noise)
        self.form = measurement.form or Form((*self.batch, *operator.shape), "float32")
        pages = self.batch if measurement.form else (len(self.samples), 1)
        self.shape = (*pages, *operator.shape)
        check_signals(task.target, self.shape, self.form)
        self.truth = job.references.fitted(task, self.shape, self.form) if job.references else None

    def solve(self, samples: Sequence[Sample], engine: Engine) -> list[_Solved]:
        y = batched([y for y, _ in samples]).to(engine.device)
        operator = self._operator([place for _, place in samples], y.device)
        options = {name: value for name, value in vars(engine).items() if name != "device"}
        result = reconstruct(y, operator, noise=self.noise, history=bool(self.job.plot), **options)
        histories: Sequence[np.ndarray | None] = [None] * len(y)
        if result.history is not None:
            size = operator.checked_measurement(y).flatten(1).norm(dim=1).clamp(min=1e-30)
            curves = torch.stack([result.history.residual / size, result.history.change])
            histories = list(curves.permute(2, 0, 1).numpy(force=True))
        statuses = map(Status, result.status.tolist())
        x, iterations = result.x.numpy(force=True), result.iterations.tolist()
        return list(map(_Solved, x, iterations, statuses, histories))

    def _operator(self, places: list[int], device: torch.device) -> Operator:
        if next(self.operator.buffers()).device != device:  # moving it clears its caches
            self.operator.to(device)
        return self.operator.map_samples(
            lambda t, n: t.expand(*self.batch, *t.shape[-n:]).flatten(0, -n - 1)[places]
        )

    def save(self, results: Sequence[_Solved]) -> Outcome:
        worst = max(result.status for result in results)
        if worst == Status.DIVERGED:
            raise ValueError("the solver diverged; check the operator, or try another --method")
        if short := sum(result.status == Status.EXHAUSTED for result in results):
            which = f" on {short:,} of {len(results):,} signals" if len(results) > 1 else ""
            self.notes.append(f"the solver had not settled{which}; --iterations sets how many run")
        x = stacked([result.x for result in results]).reshape(self.shape)
        scores, notes = (None, []) if self.truth is None else score(x, self.truth)
        if self.job.plot is not None:
            from torchcs.jobs.plots import plot_result

            histories = [result.history for result in results if result.history is not None]
            plot_result(self.job.plot, x, self.truth, histories[0])
        notes += write_signals(self.task.target, x, self.form)
        return self.task.outcome(
            warnings=(*self.notes, *notes),
            status=worst.name.lower(),
            iterations=max(result.iterations for result in results),
            scores=scores,
        )
