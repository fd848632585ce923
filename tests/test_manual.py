"""The notebooks, and the examples in the README and the manual, run as they stand."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import bayespar as bp
from bayespar._estimate.requirements import REQUIREMENTS

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_examples_run(page, tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_a_notebook_runs_and_draws_its_figures(path, tmp_path, monkeypatch):
    def figures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == stored > 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: bayespar\.(?:.*\.)?(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(bp.__all__) <= set(listed)


def test_the_table_of_what_each_method_needs_is_the_one_that_is_enforced():
    page = (ROOT / "docs/fitting.md").read_text("utf-8")
    section = page.split("## Which method needs which model")[1].split("\n## ")[0]
    listed = [
        (call, needs)
        for calls, needs in re.findall(r"^\| `(.+)` \| (.+) \|$", section, re.MULTILINE)
        for call in calls.split("`, `")
    ]
    arguments = {"fit": "fit(method", "cov": "fit(cov", "sample": "sample(method"}
    enforced = [
        (f'{arguments[choice]}="{value}")', requirement.models)
        for choice, values in REQUIREMENTS.items()
        for value, requirement in values.items()
    ]
    assert sorted(listed) == sorted(enforced)
