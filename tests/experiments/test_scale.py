import json

from experiments import scale


def test_quick_run_measures_costs_and_finds_no_seam(tmp_path):
    scale.main(["--quick", "-o", str(tmp_path)])
    figures = json.loads((tmp_path / "scale.json").read_text())
    assert len(figures["runs"]) == 4
    # Torch alone takes over 100 MiB, so this checks the unit.
    assert all(100 < run["mebibytes"] < 3072 for run in figures["runs"].values())
    for effect in figures["tiles"].values():
        assert abs(effect["whole"] - effect["tiled"]) < 0.05 and effect["seam"] < 0.5
