"""The papers' scripts run, and what is cheap among their targets holds."""

import importlib
import json

import pytest
import skimage.data
import torch

from experiments import wei
from experiments.li.cases import phantom
from experiments.report import Report
from experiments.volaric import setting, targets
from torchcs.solvers import Stop


@pytest.mark.parametrize(
    ("module", "name", "plot"),
    [
        ("sparse", "sparse", None),
        ("wei", "wei", "convergence"),
        ("li.__main__", "li", "exponent"),
        ("volaric.__main__", "volaric-questions", "adaptivity"),
    ],
)
def test_the_quick_run_writes_its_figures(module, name, plot, tmp_path, capsys):
    importlib.import_module(f"experiments.{module}").main(["--quick", "-o", str(tmp_path)])
    figures = json.loads((tmp_path / f"{name}.json").read_text(), parse_constant=pytest.fail)
    printed = capsys.readouterr().out
    assert figures["tables"] and all(f"## {title}" in printed for title in figures["tables"])
    if plot is not None:
        assert figures["plots"][plot] and (tmp_path / f"{name}-{plot}.png").stat().st_size > 1000


def test_a_report_says_which_targets_are_missed(tmp_path):
    report = Report(tmp_path, "r", "")
    report.targets([("a", 2.0, "≤", 1), ("b", 2.0, "≥", 1), ("c", float("nan"), "≥", 1)])
    assert [row["Met"] for row in report.figures["tables"]["Targets"]] == [False, True, False]


@pytest.mark.parametrize("draw", wei.MATRICES.values(), ids=wei.MATRICES)
def test_fipita_beats_fista_as_its_paper_claims(draw):
    x, operator = wei.signals(range(21, 71, 7), 0), draw(128, 256).double()
    scores = {name: wei.score(wei.methods()[name], x, operator) for name in ("FISTA", "FIPITA")}
    error, iterations = wei.savings(scores)
    assert error > 6.35 and iterations > 25


def test_the_phantom_is_scikit_images():
    theirs = torch.tensor(skimage.data.shepp_logan_phantom())
    assert ((phantom(400) - theirs).abs() > 0.02).float().mean() < 0.001


@pytest.mark.parametrize("scenario", ["8×8 DCT", "whole DCT"])
def test_twist_and_fici_twist_reach_the_reference_errors(data, scenario):
    lena, transform = setting.plan(data, False, 1).first, setting.SCENARIOS[scenario]
    for method, bound in zip(
        ("TwIST", "FICI-TwIST"), targets.REFERENCE["Lena", scenario], strict=True
    ):
        solver = setting.solver(method, transform, lena, setting.SETTLED)
        assert setting.score(solver, lena).mse < 1.05 * bound


def test_the_default_rule_stops_fici_early_and_loses_little(photo):
    picture, transform = setting.Picture(photo), setting.SCENARIOS["8×8 DCT"]
    early, late = (
        setting.score(setting.solver("FICI-TwIST", transform, picture, stop), picture)
        for stop in (setting.DEFAULT_RULE, Stop(1000))
    )
    assert early.iterations <= 300 and early.mse < 1.05 * late.mse
