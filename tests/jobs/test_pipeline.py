"""The pipeline's promises, on a job that squares numbers."""

import threading
import weakref
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcs.jobs.items import Engine, Item, Job, Task
from torchcs.jobs.pipeline import Pipeline


class Numbers(Item):
    size = 100

    def __init__(self, job, task, key, samples):
        self.job, self.task, self.key, self.samples = job, task, key, samples

    def solve(self, samples, engine):
        self.job.on_solve(samples)
        assert {self.job.files[number // 100][0] for number in samples} == {self.key}
        self.job.batches.append(len(samples))
        return [number**2 for number in samples]

    def save(self, results):
        self.job.on_save(self.task)
        assert results == [number**2 for number in self.samples]
        return self.task.outcome()


class Squares(Job):
    """Each file is its key and its number of samples."""

    def __init__(self, files, folder):
        self.files, self.folder, self.batches = files, folder, []
        self.alive, self.most_alive = weakref.WeakSet(), 0
        self.on_load = self.on_solve = self.on_save = lambda _: None

    def load(self, task):
        self.on_load(task)
        key, count = self.files[index := int(task.name)]
        item = Numbers(self, task, key, [100 * index + i for i in range(count)])
        self.alive.add(item)
        self.most_alive = max(self.most_alive, len(self.alive))
        return item

    def run(self, batch_size):
        names, outcomes = map(str, range(len(self.files))), []
        tasks = (Task(Path(name), None, name, self.folder / name) for name in names)
        pipeline = Pipeline(self, outcomes.append, batch_size=batch_size)
        pipeline.process(tasks, Engine(device=torch.device("cpu")))
        assert sorted(int(outcome.input) for outcome in outcomes) == list(range(len(self.files)))
        return {int(o.input): o.error for o in outcomes if o.state != "done"}


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(
    files=st.lists(st.tuples(st.integers(0, 9), st.integers(1, 3)), max_size=40),
    bad=st.sets(st.integers(0, 39), max_size=4),
    batch_size=st.integers(1, 6),
)
def test_each_file_gets_its_own_results_and_only_bad_ones_fail(
    tmp_path_factory, files, bad, batch_size
):
    def refuse(samples):
        if bad & {number // 100 for number in samples}:
            raise ValueError("bad")

    job = Squares(files, tmp_path_factory.getbasetemp())
    job.on_solve = refuse
    assert job.run(batch_size) == {i: f"{i}: bad" for i in bad if i < len(files)}


def test_equal_sizes_are_batched_though_they_alternate(tmp_path):
    job = Squares([("wide", 1), ("tall", 1)] * 9, tmp_path)
    assert not job.run(4) and job.batches == [4, 4, 4, 4, 1, 1]


@pytest.mark.parametrize("kinds", [1, 1000])
def test_few_files_are_in_memory_at_once(tmp_path, kinds):
    job = Squares([(i % kinds, 1) for i in range(1000)], tmp_path)
    assert not job.run(4) and job.most_alive <= 24


def test_reading_and_writing_go_on_while_solving(tmp_path):
    job, meeting = Squares([(0, 1)] * 3, tmp_path), threading.Barrier(3, timeout=30)
    job.on_save = lambda task: task.name == "0" and meeting.wait()
    job.on_solve = lambda samples: samples == [100] and meeting.wait()
    job.on_load = lambda task: task.name == "2" and meeting.wait()
    assert not job.run(1)


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")]
)
def test_out_of_memory_halves_the_batch_for_good(tmp_path, error):
    job, tried = Squares([(0, 1)] * 16, tmp_path), []

    def allocate(samples):
        tried.append(len(samples))
        if len(samples) > 3:
            raise error

    job.on_solve = allocate
    assert not job.run(8) and tried == [8, 4] + [2] * 8


def test_a_file_too_large_on_its_own_fails_alone(tmp_path):
    job = Squares([(0, 1)] * 4, tmp_path)
    job.on_solve = lambda samples: 200 in samples and torch.empty(2**60, dtype=torch.uint8)
    ((index, message),) = job.run(4).items()
    assert index == 2 and "out of memory even on its own" in message
