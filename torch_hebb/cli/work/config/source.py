"""One config file or override, as plain values that remember where they stood."""

import json
import os
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from yaml.reader import Reader

Keys = tuple[str, ...]

_SECTIONS = ("trainer", "model", "data", "init_args", "dict_kwargs")
_INVISIBLE = "[\u00a0\u00ad\u2000-\u200f\u202a-\u202f\u205f\u2060\u3000\ufeff]"
_STRAY = re.compile(rf"(?<!\w){_INVISIBLE}|{_INVISIBLE}(?!\w)")

_QUOTED = re.compile(r"\"[^\"]*\"|'[^']*'|(?:^|(?<=[ \t]))#.*")  # and comments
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

    def text(self, keys: Keys) -> str | None:
        """Return a setting as it is written, if it is a single value."""
        return self.entries.get(keys, (None, None))[1]

    def error(self, keys: Keys, cause: str) -> ConfigError:
        """Return the error of one setting."""
        return ConfigError(f"{self.at(self.entries.get(keys, (None,))[0])}: {cause}")


def read_config(name: str, under: Keys = ()) -> Source:
    """Read a file, whose settings lie ``under`` these keys."""
    if not os.path.exists(path := Path(name).expanduser()) or path.is_dir():  # noqa: PTH110
        raise ConfigError(f"{name}: there is no such config file; for a recipe, use --recipe NAME")
    source, content = Source(name, folder=path.parent), path.read_bytes()
    try:  # YAML has the encodings of JSON
        settings = parse(content.decode(json.detect_encoding(content)), source, under)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{name}: line {line} is not UTF-8 text; save it as UTF-8") from None
    if settings is None:
        raise ConfigError(f"{source.name}: the config is empty")
    if not (under or isinstance(settings, dict)):
        raise ConfigError(f"{name}: expected sections such as 'model:', got {settings!r:.60}")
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
        if stray := Reader.NON_PRINTABLE.search(line) or _STRAY.search(_QUOTED.sub("q", line)):
            what = f"U+{ord(stray[0]):04X} {unicodedata.name(stray[0], '').lower()}"
            raise ConfigError(f"{source.at(number)}: delete the invisible character {what}")
    try:
        loader = _LOADER(text)
        if (root := loader.get_single_node()) is None:
            return None
        _check(root, under, source, ())
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        numbers = [mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark]
        number = min(numbers[-1], len(lines))
        context = f" {error.context} from line {numbers[0]}" if len(set(numbers)) > 1 else ""
        raise ConfigError(
            f"{source.at(number)}: {lines[number - 1]!r:.60} is not valid YAML ({error.problem}"
            f"{context}); indent with spaces and not tabs, close each bracket, type a space after "
            "each colon, and put a path with backslashes in single quotes"
        ) from None


def _nested(keys: Keys, value: Any) -> Any:
    return {keys[0]: _nested(keys[1:], value)} if keys else value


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
    is_list = isinstance(node, yaml.SequenceNode)
    for number, item in enumerate(list(node.value)):
        key, value = (item, item) if is_list else item
        inner, line = (*keys, str(number if is_list else key.value)), key.start_mark.line + 1
        text = value.value if isinstance(value, yaml.ScalarNode) else None
        is_empty = text == "" and not (value.style or is_list)
        if is_list or key.value == "<<":
            problem = ""
        elif not isinstance(key, yaml.ScalarNode):
            problem = "expected a name before the colon"
        elif is_empty and getattr(node, "flow_style", False) and key.value[:1].isdigit():
            problem = f"the comma before {key.value!r} splits a number; use a decimal point"
        else:
            key.tag = "tag:yaml.org,2002:str"  # a layer may be called 1, or no
            earlier = source.entries.get(inner, (None,))[0]
            problem = f"{key.value!r} is given again after line {earlier}" if earlier else ""
        if problem:
            raise ConfigError(f"{source.at(line)}: {problem}")
        source.entries[inner] = line, text
        if is_empty and key.value in _SECTIONS:
            node.value.remove(item)
        _check(value, inner, source, (*above, node))
