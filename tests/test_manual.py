"""The examples in the manual and the notebooks all run."""

import doctest
import inspect
import json
import re

import jax
import matplotlib.pyplot as plt
import pytest

import vmfjax as vmf
from tests.helpers import ROOT
from tests.third_party import reason_to_skip

pytestmark = pytest.mark.usefixtures("light")

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    """Blocks marked `python`; those marked `py` need a cluster or a large file."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names, skipped = {}, None
    for example in examples(page):
        try:
            exec(compile(example, page.name, "exec"), names)
        except Exception as error:
            # An example that goes on from a skipped one lacks its names.
            skipped = reason_to_skip(error) or (isinstance(error, NameError) and skipped)
            if not skipped:
                raise
    plt.close("all")
    if skipped:
        pytest.skip(f"The page's other examples passed, but {skipped}")


def test_links_resolve_and_every_public_name_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert {*vmf.__all__, "ode"} <= set(re.findall(r"^::: vmfjax\.(\w+)$", text, re.MULTILINE))


def test_examples_in_docstrings():
    runner, names = doctest.DocTestRunner(), {"jax": jax, "jnp": jax.numpy, "vmf": vmf}
    for name in [*vmf.__all__, "ode"]:
        module = None if inspect.ismodule(getattr(vmf, name)) else False  # Methods count too.
        for example in doctest.DocTestFinder().find(getattr(vmf, name), name, module, names):
            runner.run(example)
    assert runner.failures == 0 and runner.tries > 20


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_in_quick_mode(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    monkeypatch.setenv("VMFJAX_QUICK", "1")
    plt.switch_backend("agg")
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert any("image/png" in output.get("data", {}) for c in cells for output in c["outputs"])
    try:
        exec(compile("\n".join("".join(cell["source"]) for cell in cells), path.name, "exec"), {})
    finally:
        jax.config.update("jax_enable_x64", False)  # One of them turns it on.
        plt.close("all")
