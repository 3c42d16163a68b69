"""The manual: its code runs, its names exist, and the docstrings cover every argument."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import torch

import torchfspa as fspa
from torchfspa._fspa.options import OptionKeywords

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
# The solver makes these, and users only read them.
RECEIVED = {"Iterate", "Problem", "Result", "State", "Status"}
# Records, exceptions, and the interface whose example is the page on oracles.
WITHOUT_EXAMPLE = {
    *("ConvergenceError", "ConvergenceWarning", "certificates.RateBounds", "problems.Instance"),
    *("Iterate", "Oracle", "Problem", "Proposal", "FSPALayer.forward"),
}


def public(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        yield from (
            public(value, f"{name}.") if inspect.ismodule(value) else [(prefix + name, value)]
        )


NAMES = dict(public(fspa))
DOCUMENTED = NAMES | {
    "FSPALayer.forward": fspa.FSPALayer.forward,
    "FSPALayer.minimizing": fspa.FSPALayer.minimizing,
}


class UpToRounding(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        words = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
        wanted, found = ([float(one) for one in NUMBER.findall(text)] for text in (want, got))
        return words[0] == words[1] and found == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_in_the_docs_runs_and_its_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {"__name__": "docs"})


@pytest.mark.parametrize("tool", ["cvxpylayers", "qpth", "torchdeq"])
def test_the_other_tools_code_gives_the_same_numbers(tool):
    pytest.importorskip(tool)
    blocks = re.findall(
        r"```(py\w*)\n(.*?)```", (ROOT / "docs/migrating.md").read_text(), re.DOTALL
    )
    code = "\n".join(block for kind, block in blocks if kind == "python" or tool in block)
    assert f"from {tool}" in code
    exec(compile(code, "migrating.md", "exec"), {"__name__": "docs"})


@pytest.mark.parametrize("name", sorted(DOCUMENTED.keys() - WITHOUT_EXAMPLE))
def test_the_example_in_the_docstring_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, imported = DOCUMENTED[name].__doc__, {"torch": torch, "fspa": fspa}
    example = doctest.DocTestParser().get_doctest(text, imported, name, None, 0)
    outcome = doctest.DocTestRunner(UpToRounding(), verbose=False).run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", sorted(DOCUMENTED.keys() - RECEIVED - {"ConvergenceWarning"}))
def test_the_docstring_describes_every_argument(name):
    arguments = inspect.signature(DOCUMENTED[name]).parameters.keys() - {"self"}
    if name == "solve":
        arguments = (arguments - {"options"}) | OptionKeywords.__annotations__.keys()
    assert arguments <= set(re.findall(r"^ +\**(\w+): ", DOCUMENTED[name].__doc__, re.MULTILINE))


def test_every_public_name_is_on_an_api_page():
    text = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    assert sorted(re.findall(r"^::: torchfspa\.(\S+)", text, re.MULTILINE)) == sorted(NAMES)


def test_every_status_has_advice():
    text = (ROOT / "docs/troubleshooting.md").read_text()
    assert [name for name in fspa.Status.__members__ if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", ["reference", "training", "oracles", "migrating", "limits"])
def test_the_calls_in_the_tables_exist_and_take_their_keywords(page):
    text = (ROOT / f"docs/{page}.md").read_text()
    tables = "\n".join(line for line in text.splitlines() if line.startswith("|"))
    for name, arguments in re.findall(r"`([A-Z]\w+|solve|minimize|project)\((.*?)\)`", tables):
        called = NAMES.get(name) or NAMES[f"sources.{name}"]
        assert set(re.findall(r"(\w+)=", arguments)) <= inspect.signature(called).parameters.keys()
