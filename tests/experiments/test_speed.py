import json

import numpy as np
import pytest
import torch

from experiments.speed.bench import Bench, Row
from experiments.speed.report import duration, markdown

for peer in ("deepinv", "pylops", "pyproximal", "sigpy", "skimage", "sklearn"):
    pytest.importorskip(peer, reason="needs the bench extra")

from experiments.speed import iterations, peers  # noqa: E402
from experiments.speed.__main__ import main  # noqa: E402


def test_a_quick_run_writes_figures_tables_and_a_plot(tmp_path):
    main(["--quick", "-o", str(tmp_path)])
    rows = json.loads((tmp_path / "speed.json").read_text())["rows"]
    text = (tmp_path / "speed.md").read_text(encoding="utf-8")
    assert all(row["seconds"] > 0 and row["work"] in text for row in rows)
    assert {"PyLops", "PyProximal", "SigPy", "deepinv", "scikit-learn", "scikit-image"} <= {
        library for row in rows for library in row["details"]
    }
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("case", ["blocks", "dct"])
def test_peers_run_the_same_iteration(case):
    _, y, operator = Bench(torch.device("cpu"), quick=True).sampled(64)
    ours = iterations.fista(iterations.CASES[case][1], 15)(y, operator).x.flatten()
    settings = peers.settings(peers.Task(case, y, operator.known, iterations.LAMBDA))
    for run in (*settings["PyLops"], *settings["PyProximal"], *settings["SigPy"]):
        np.testing.assert_allclose(run(15), ours, atol=0.01)


def test_a_side_that_misses_the_objective_is_refused():
    _, y, operator = Bench(torch.device("cpu"), quick=True).sampled(64)
    task = peers.Task("dct", y, operator.known, 1.0)
    with pytest.raises(RuntimeError, match="above the goal"):
        iterations.iterations_to(0.9 * iterations.objective(task, y), lambda _: y, task, 5)


def test_targets_are_held_against_the_fastest_peer():
    times = {"torchcs": {"t": 1e-3}, "slow": {"t": 9e-3}, "fast": {"t": 3e-3}}
    missed, met = Row.against_fastest("A", times, "t", 4), Row("B", 2.0, "other", 1.0, slower=2.5)
    text = markdown({"Title": [missed, met]})
    assert "| A | 1 ms | fast | 3 ms | 3.0× as fast | at least 4×: **missed** |" in text
    assert "| B | 2 s | other | 1 s | 2.00× as long | at most 2.5×: met |" in text
    assert duration(999.9e-6) == "1 ms"
