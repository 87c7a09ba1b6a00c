"""Programs that were written for a release keep working. Never write its fixtures anew."""

import json
from pathlib import Path

import pytest

from tests.released import interface

FIXTURES = Path(__file__).parents[1] / "fixtures"


def stored(name):
    """Return what each release wrote under a name, from the latest to the first."""
    paths = sorted(FIXTURES.glob(f"release-*/{name}.json"), reverse=True)
    return {path.parent.name: json.loads(path.read_text("utf-8")) for path in paths}


def changed_examples():
    """Yield the pages whose code runs neither in today's docs nor in a later release's."""
    running = list(interface.examples().values())
    for release, pages in stored("examples").items():
        for page, code in pages.items():
            if not any(other.startswith(code) for other in running):
                running.append(code)
                yield pytest.param(page, code, id=f"{release}-{page}")


def test_every_public_name_still_takes_its_arguments():
    """The latest release's are enough, since it passed this test for those before it."""
    for key, then in next(iter(stored("signatures").values())).items():
        now = {name: (place, *rest) for place, (name, *rest) in enumerate(interface.arguments(key))}
        for place, (name, kind, optional) in enumerate(then):
            assert name in now, (key, name)
            new_place, new_kind, still_optional = now.pop(name)
            assert still_optional or not optional, (key, name)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert (new_place, new_kind) == (place, kind), (key, name)
        assert all(optional for _, _, optional in now.values()), key


@pytest.mark.parametrize(("page", "code"), list(changed_examples()))
def test_the_documented_examples_run_unchanged(page, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {"__name__": "__main__"})
