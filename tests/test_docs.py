"""Every example in the README and the docs runs, and every link and listed name is real."""

import importlib
import re
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        padding = "\n" * text.count("\n", 0, example.start(1))  # so that errors name the right line
        exec(compile(padding + example[1], page, "exec"), namespace)
    if page.parent.name == "tutorials":  # each draws the pictures that it shows
        shown = {Path(link).name for link in re.findall(r"!\[.*\]\((.+)\)", text)}
        assert shown
        assert shown <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_configs_exist(page):
    text = page.read_text("utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", text)]
    configs = [ROOT / config for config in re.findall(r"configs/[\w/.]+\.yaml", text)]
    assert [str(path) for path in links + configs if not path.exists()] == []


@pytest.mark.parametrize(
    "package",
    [
        "",
        ".rules",
        ".neurons",
        ".learning.credit",
        ".functional",
        ".theory",
        ".data",
        ".data.tasks",
        ".lightning",
        ".plots",
    ],
)
def test_the_api_page_lists_every_public_name(package):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    section = page.split(f"## `torch_hebb{package}`\n")[1].split("\n## ")[0]
    listed = set(re.findall(r"`(\w+)", section))
    assert set(importlib.import_module(f"torch_hebb{package}").__all__) - listed == set()


@pytest.mark.parametrize("page", [p for p in PAGES if p.parent.name == "tutorials"], ids=name)
def test_a_tutorial_needs_only_the_installed_package(page):
    code = "".join(EXAMPLE.findall(page.read_text("utf-8")))
    installed = "gymnasium matplotlib numpy pytorch_lightning sklearn torch torch_hebb"
    imported = set(re.findall(r"^(?:from|import) (\w+)", code, re.MULTILINE))
    assert imported - sys.stdlib_module_names <= set(installed.split())
    assert "configs/" not in code


def test_the_citation_names_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert (citation["version"], citation["license"]) == (project["version"], project["license"])
