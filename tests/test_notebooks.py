"""The notebooks as they are stored, which is how most readers see them."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
BAR = re.compile(r"\r|\d+%\||\d(it/s|s/it)|\[\d+:\d\d[<,]|vnd\.jupyter\.widget")
MACHINE_PATH = re.compile(r"/(home|Users|tmp|work|root)/|site-packages|\b[A-Z]:\\")


@pytest.fixture(params=NOTEBOOKS, ids=lambda path: path.stem)
def cells(request):
    return json.loads(request.param.read_text(encoding="utf-8"))["cells"]


def outputs(cells):
    return [output for cell in cells for output in cell.get("outputs", [])]


def texts(cells):
    """Yield what the outputs say, and the names of their formats."""
    for output in outputs(cells):
        yield "".join(output.get("text", ""))
        for kind, content in output.get("data", {}).items():
            yield kind
            if kind.startswith("text/"):
                yield "".join(content)


def test_there_are_notebooks():
    assert NOTEBOOKS


def test_opens_with_a_question(cells):
    assert cells[0]["cell_type"] == "markdown"
    paragraphs = "".join(cells[0]["source"]).split("\n\n")
    opening = next((p for p in paragraphs if not p.startswith("#")), "")
    assert opening.strip("*\n ").endswith("?")


def test_every_cell_ran_in_order(cells):
    counts = [cell["execution_count"] for cell in cells if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))


def test_has_a_figure(cells):
    assert any("image/png" in output.get("data", {}) for output in outputs(cells))


def test_has_no_error(cells):
    assert not [o["ename"] for o in outputs(cells) if o["output_type"] == "error"]


def test_has_no_stderr(cells):
    assert not [o["text"] for o in outputs(cells) if o.get("name") == "stderr"]


def test_has_no_progress_bar(cells):
    assert not list(filter(BAR.search, texts(cells)))


def test_has_no_machine_path(cells):
    assert not list(filter(MACHINE_PATH.search, texts(cells)))
