"""Runs every Python block, and every `torchcs` line of a shell block, page by page."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torchcs.cli import main
from torchcs.operators import random_mask

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    text = page.read_text(encoding="utf-8")
    for block in re.finditer(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        language, body = block.groups()
        if language == "python":  # padded, so that a traceback names the page's line
            yield compile("\n" * text.count("\n", 0, block.start(2)) + body, page, "exec")
        else:
            lines = body.replace("\\\n", " ").splitlines()
            yield from (
                shlex.split(v, comments=True)[1:] for v in lines if v.startswith("torchcs ")
            )


@pytest.fixture
def folder(tmp_path, monkeypatch, photo):
    monkeypatch.chdir(tmp_path)
    for name in ("photos", "masks"):
        Path(name).mkdir()
    places = [("photo.png", "mask.png"), *((f"photos/{n}.png", f"masks/{n}.png") for n in "abc")]
    for i, (picture, mask) in enumerate(places):
        Image.fromarray(photo[16 * i :, 24:][:64, :64].byte().numpy()).save(picture)
        Image.fromarray(random_mask((64, 64), 0.4, seed=i).numpy() * np.uint8(255)).save(mask)


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.stem)
def test_the_examples_run(page, folder):
    names = {"__name__": "__main__"}
    for example in examples(page):
        if isinstance(example, list):
            assert main(example) == 0, shlex.join(example)
        else:
            exec(example, names)


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    readme = PAGES[0].read_text(encoding="utf-8")
    linked = {ROOT / path for path in re.findall(r"\]\((?!http)([^)#]+)", readme)}
    assert all(path.exists() for path in linked)
    assert set(PAGES[1:]) - linked <= {ROOT / "docs/index.md"}
