"""Configs are read, and output is printed, whatever the locale and the console's code page."""

import builtins
import io
import sys
from pathlib import Path

import pytest
import yaml
from PIL import Image

from torch_hebb.cli import main
from torch_hebb.cli.arguments import COMMANDS
from torch_hebb.cli.console import tolerant_output
from torch_hebb.cli.work.recipe import Recipe

CONFIG = Path(__file__).parents[2] / "configs" / "image_folder.yaml"


def console(monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    return stream.buffer


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("ascii", b"2 x 3, +/-1, \\u0436, \xe9"),
        ("cp1251", b"2 x 3, \xb11, \xe6, \xe9"),
        ("utf-8", "2 × 3, ±1, ж, ".encode() + b"\xe9"),
    ],
)
def test_what_a_console_lacks_is_spelled_out(monkeypatch, encoding, expected):
    printed = console(monkeypatch, encoding)
    with tolerant_output():
        print("2 × 3, ±1, ж, \udce9", end="")
    assert printed.getvalue() == expected
    assert sys.stdout.errors == "strict"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_prints_in_ascii(monkeypatch, command):
    printed = console(monkeypatch, "ascii")
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert b"usage" in printed.getvalue()


def test_a_command_reports_in_a_code_page(monkeypatch, tmp_path):
    Image.linear_gradient("L").resize((6, 6)).save(tmp_path / "a.png")
    printed = console(monkeypatch, "cp1251")
    assert main(["store", str(tmp_path / "a.png"), "--out", str(tmp_path / "memory.pt")]) == 0
    assert b"6 x 6" in printed.getvalue()


@pytest.mark.parametrize("saved", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("locale", ["ascii", "cp1252"])
def test_a_config_and_its_parts_are_read_in_any_locale(monkeypatch, tmp_path, locale, saved):
    config = yaml.safe_load(CONFIG.read_text("utf-8"))
    config["data"]["init_args"]["root"] = "größe-画像"
    (tmp_path / "data.yaml").write_text(yaml.dump(config["data"], allow_unicode=True), saved)
    (tmp_path / "run.yaml").write_text("# 5 × 5 画\ndata: data.yaml\n", saved)

    def open_by_locale(file, mode="r", *args, opener=open, **options):
        text = "b" not in mode and not args
        return opener(file, mode, *args, **{"encoding": locale} | options if text else options)

    monkeypatch.setattr(builtins, "open", open_by_locale)
    recipe = Recipe([f"--config={CONFIG}", f"--config={tmp_path / 'run.yaml'}"], logger=False)
    assert recipe.datamodule.root == Path("größe-画像")


def test_control_characters_are_shown_but_a_progress_bar_redraws(capsys):
    with tolerant_output():
        print("\rbar", "a\x1b[2J\rb\tمی\u200cرود\u00a0", file=sys.stderr)
    assert capsys.readouterr().err == "\rbar a\\x1b[2J\\rb\tمی\u200cرود\u00a0\n"
