"""One config file or override, as plain values that remember where they stood."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

Keys = tuple[str, ...]

_SECTIONS = ("trainer", "model", "data", "init_args", "dict_kwargs")
_INVISIBLE = "[\u00a0\u00ad\u2000-\u200f\u202a-\u202f\u205f\u2060\u3000\ufeff]"
_STRAY = re.compile(rf"(?<!\w){_INVISIBLE}|{_INVISIBLE}(?!\w)")
_QUOTE_OR_COMMENT = re.compile(r"\"[^\"]*\"|'[^']*'|(?:^|(?<=[ \t]))#.*")
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # only this one takes tabs within a line


class ConfigError(ValueError):
    """A mistake in a config, in one line that says where it is."""


@dataclass
class Source:
    """The settings of one file, or of one argument of the command line.

    Attributes:
        name: The file or the argument.
        settings: What it sets.
        folder: What its relative paths to other configs start from.
        entries: The line and the text of each setting, by its keys.
        depth: How many levels of keys an override spells with dots.
    """

    name: str
    settings: Any = None
    folder: Path = Path()
    entries: dict[Keys, tuple[int | None, str | None]] = field(default_factory=dict)
    depth: int = 0

    def at(self, line: int | None) -> str:
        """Return a place, for a message."""
        return f"{self.name}, line {line}" if line and not self.depth else self.name

    def error(self, keys: Keys, cause: str) -> ConfigError:
        """Return the error of one setting."""
        return ConfigError(f"{self.at(self.entries.get(keys, (None,))[0])}: {cause}")


def read_config(name: str, under: Keys = ()) -> Source:
    """Read a file, whose settings lie ``under`` these keys."""
    if not os.path.exists(path := Path(name).expanduser()) or path.is_dir():  # noqa: PTH110
        raise ConfigError(
            f"{name}: there is no such config file; `torch-hebb recipes` lists those that come "
            "with torch_hebb, which --recipe NAME runs"
        )
    source, content = Source(name, folder=path.parent), path.read_bytes()
    try:  # YAML has the encodings of JSON
        settings = parse(content.decode(json.detect_encoding(content)), source, under)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{name}: line {line} is not UTF-8 text; save it as UTF-8") from None
    if settings is None:
        raise ConfigError(f"{source.name}: the config is empty")
    if not (under or isinstance(settings, dict)):
        raise ConfigError(
            f"{source.at(1)}: expected sections such as 'model:' and 'trainer:', got "
            f"{settings!r:.60}"
        )
    source.settings = _nested(under, settings)
    return source


def read_override(option: str, text: str) -> Source:
    """Read an argument such as ``--model.network.hidden.dilution=0.9``."""
    keys = tuple(option.removeprefix("--").split("."))
    source = Source(f"{option}={text}", depth=len(keys))
    source.entries = {keys[:n]: (None, None) for n in range(1, len(keys))} | {keys: (None, text)}
    # Any other value stays text, which the parser converts once it knows the type.
    structured = re.fullmatch(r"\s*(null|Null|NULL|\[.*\]|\{.*\})\s*", text, re.DOTALL)
    source.settings = _nested(keys, parse(text, source, keys) if structured else text)
    return source


def parse(text: str, source: Source, under: Keys = ()) -> Any:
    """Return the values of a YAML text, and note its entries in ``source``."""
    lines = re.split(r"\r\n|\r|\n", text)
    for number, line in enumerate(lines, 1):
        if stray := _STRAY.search(_QUOTE_OR_COMMENT.sub("q", line)):
            what = "a no-break space" if stray[0] == "\u00a0" else "an invisible character"
            raise ConfigError(
                f"{source.at(number)}: found {what} (U+{ord(stray[0]):04X}), as text from a web "
                "page may have; delete it, or type a plain space"
            )
    try:
        loader = _LOADER(text)
        if (root := loader.get_single_node()) is None:
            return None
        _check(root, under, source, ())
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, lines, source) from None
    except yaml.reader.ReaderError as error:
        at = source.at(text.count("\n", 0, text.find(chr(error.character))) + 1)
        raise ConfigError(f"{at}: found the control character U+{error.character:04X}") from None


def _nested(keys: Keys, value: Any) -> Any:
    return {keys[0]: _nested(keys[1:], value)} if keys else value


def _syntax_error(error: yaml.MarkedYAMLError, lines: list[str], source: Source) -> ConfigError:
    numbers = [mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark]
    line = min(numbers[-1], len(lines))
    context = f" {error.context} from line {numbers[0]}" if len(set(numbers)) > 1 else ""
    return ConfigError(
        f"{source.at(line)}: {lines[line - 1]!r:.60} is not valid YAML ({error.problem}{context}); "
        "indent with spaces and not tabs, close each bracket, type a space after each colon, and "
        "put a path with backslashes in single quotes"
    )


def _check(node: yaml.Node, keys: Keys, source: Source, above: tuple[yaml.Node, ...]) -> None:
    """Refuse what YAML would misread in silence, and correct it where the meaning is plain."""
    if any(node is each for each in above):
        raise source.error(keys, "an alias stands inside the value that it refers to")
    if isinstance(node, yaml.ScalarNode):
        if not node.style and re.fullmatch(r"[-+]?0\d+", node.value):  # not an octal number
            node.tag, node.value = "tag:yaml.org,2002:int", str(int(node.value))
        elif node.tag == "tag:yaml.org,2002:timestamp":  # a folder may be named by a date
            node.tag = "tag:yaml.org,2002:str"
        return
    items = enumerate(node.value) if isinstance(node, yaml.SequenceNode) else _items(node, source)
    for name, value in items:
        key = value if isinstance(name, int) else name
        inner = (*keys, str(name) if isinstance(name, int) else key.value)
        text = value.value if isinstance(value, yaml.ScalarNode) else None
        source.entries[inner] = key.start_mark.line + 1, text
        _check(value, inner, source, (*above, node))


def _items(node: yaml.Node, source: Source) -> Iterator[tuple[Any, yaml.Node]]:
    """Yield a mapping's keys and values, with each key as text and without empty sections."""
    lines: dict[str, int] = {}
    for key, value in list(node.value):
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise ConfigError(f"{source.at(line)}: expected a name before the colon")
        empty = isinstance(value, yaml.ScalarNode) and not (value.value or value.style)
        if empty and getattr(node, "flow_style", False) and key.value[:1].isdigit():
            raise ConfigError(
                f"{source.at(line)}: the comma before {key.value!r} splits a number; write it "
                "with a decimal point, and without a thousands separator"
            )
        if key.value in lines and key.value != "<<":
            raise ConfigError(
                f"{source.at(line)}: {key.value!r} is given again after line {lines[key.value]}, "
                "and would replace it; rename or remove one"
            )
        lines[key.value] = line
        if key.value != "<<":
            key.tag = "tag:yaml.org,2002:str"  # a layer may be called 1, or no
        if empty and key.value in _SECTIONS:
            node.value.remove((key, value))
        else:
            yield key, value
