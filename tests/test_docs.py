import ast
import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from manual import PAGES, ROOT, blocks

from kalmotion.simulate import kfcs, kspace

EXAMPLES = {page.name: [text for _, text in blocks(page)] for page in PAGES if blocks(page)}


def run(folder, *words):
    done = subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("page", sorted(EXAMPLES.keys() - {"tutorial.md"}))  # it has its own test
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(EXAMPLES[page]), "utf-8")
    runpy.run_path("example.py", run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def public_names():
    modules = (ROOT / "docs/api.md").read_text("utf-8").partition("## Commands")[0]
    rows = re.findall(r"^\| `(kalmotion[.\w]*)` \|(.*?)\|", modules, re.M)
    return {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}


def test_the_api_page_lists_exactly_the_public_names():
    assert len(public_names()) > 10
    for module, names in public_names().items():
        assert names == set(importlib.import_module(module).__all__)


def private_names(source):
    """What `source` imports from kalmotion, or takes from its modules, that is not public."""
    public, tree = public_names(), ast.parse(source)
    imported = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    used = set(imported.values())
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and imported.get(ast.unparse(node.value)) in public:
            used.add(f"{imported[ast.unparse(node.value)]}.{node.attr}")
    allowed = {*public, *(f"{module}.{name}" for module in public for name in public[module])}
    return sorted(name for name in used - allowed if name.startswith("kalmotion"))


def test_examples_and_recipes_use_only_public_names():
    sources = {name: "\n".join(texts) for name, texts in EXAMPLES.items()}
    sources |= {path.name: path.read_text("utf-8") for path in ROOT.glob("workflows/*.py")}
    # This page shows how to write code inside the package.
    assert "kalmotion.steps.declare.step" in private_names(sources.pop("architecture.md"))
    assert private_names("from kalmotion import examples\nexamples.Scanner") != []
    assert {name: found for name, text in sources.items() if (found := private_names(text))} == {}


def test_one_page_names_what_the_reader_lacks():
    lacking = re.compile(r"referee|\.\./shared", re.I)
    assert [p.name for p in PAGES if lacking.search(p.read_text("utf-8"))] == ["cross-check.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_pages_read_as_titles(page):
    assert re.findall(r"\[`?[\w/-]+\.md`?\]\(", page.read_text("utf-8")) == []


def test_the_readmes_example_is_one_bold_run_unless_all_are_asked_for(tmp_path):
    for flags, subjects in ([], 1), (["--all"], 5):
        printed = run(tmp_path, ROOT / "bids_examples/make.py", tmp_path, *flags)
        scores = re.findall(r" (\d+\.\d\d) +(\d+\.\d\d)$", printed, re.M)
        assert len(scores) == len(list(tmp_path.glob("derivatives/sub-*.html"))) == subjects
        assert all(float(after) < 0.7 * float(before) for before, after in scores)
        assert Path(printed.rpartition("Open the report: ")[2].strip()).stat().st_size > 50_000
    _, before, after = kspace.score_example(tmp_path / "bids", tmp_path / "derivatives")
    assert after < min(4, before / 2)
    _, before, after = kfcs.score_example(tmp_path / "bids", tmp_path / "derivatives")
    assert after < before / 2.5
