"""From the parser's report of every type that it tried, to one line with the place and cause."""

import pkgutil
import re
import sys
from collections.abc import Collection, Sequence
from contextlib import suppress

from jsonargparse import ArgumentParser

from torch_hebb.cli.work.config.source import ConfigError, Source
from torch_hebb.data.messages import hint

_DUMP = re.compile(r"(?ms)^ *Given value.*?(?=^ *- |\Z)")
_NOISE = re.compile(
    r".*:$|Does not validate|a class path|a dict with|Expected a (path but|<class 'NoneType)"
    r"|(Module|Callback)(\.__init__)?\(\)|Not a valid subclass|$"
)
_UNKNOWN = re.compile(r"(?:[Oo]ption '|unrecognized arguments: -*)(?:trainer\.)?([\w-]+)")
_PLAIN_WORDS = {
    r"^Type .* callable class: |\. Got value.*|typing.Literal": "",
    "Expected a <class 'int'>": "expected a whole number",
    "Expected a <class 'float'>": "expected a number",
    "Expected a <class 'bool'>": "expected true or false",
    "Expected a dot import path.*": "expected the full path of a class, such as torch.nn.ReLU",
    r"Expected a \[(.*)\]": r"expected one of \1",
}


def explain(report: str, sources: Sequence[Source]) -> ConfigError:
    """Return the error for a report of the parser, or of a constructor, about ``sources``."""
    lines = _DUMP.sub("", report).splitlines()
    texts = [line.lstrip(" -") for line in lines]
    # The report nests by indentation. The reading that got furthest is the one that was meant.
    depths = [(len(lines[n]) - len(x), n) for n, x in enumerate(texts) if not _NOISE.match(x)]
    end = max(depths, default=(0, len(lines) - 1))[1]
    path, cause = "\n".join(lines[: end + 1]), texts[end]
    owner = ["pytorch_lightning.Trainer", *re.findall(r"class_path '(.+?)'", path)][-1]
    key = ["", *re.findall(r'Parser key "(?:.*?\.)?([^."]+)"', path)][-1]
    for jargon, words in _PLAIN_WORDS.items():
        cause = re.sub(jargon, words, cause)

    if unknown := _UNKNOWN.search(cause):
        source, keys = _setting(sources, [unknown[1]], report)
        owner = (source and source.text((*keys[:-2], "class_path"))) or owner
        known = [] if keys[1:] else ["model", "data", "trainer", "seed_everything"]
        with suppress(ImportError, AttributeError, TypeError, ValueError):
            kind = pkgutil.resolve_name(owner)
            known = known or ArgumentParser().add_class_arguments(kind, fail_untyped=False)
        cause = f"there is no option {unknown[1]!r}{hint(unknown[1], known)}"
    elif missing := re.search(r"arguments are required: (\w+)", cause):
        source, keys = _setting(sources, [owner], report, lacking=missing[1])
        option = ".".join([*keys[:-1], missing[1]]).replace(".init_args", "")
        cause = f"{owner if source else 'the config'} needs {missing[1]!r}, as in --{option}=..."
    elif absent := re.search(r"module '(.+)' has no attribute '(.+)'", cause):
        source, keys = _setting(sources, [".".join(absent.groups())], report)
        cause += hint(absent[2], dir(sys.modules.get(absent[1])))
    else:  # a constructor names its argument in words of its own
        source, keys = _setting(sources, [key] if key else re.findall(r"\w+", cause), report)
        if key and source and (text := source.text(keys)):
            is_number = re.fullmatch(r"[-+]?\d+([,'\s]\d+)+([eE][-+]?\d+)?", text)
            advice = "; write a number with a decimal point, and without a thousands separator"
            cause = f"{key}: {cause}, got {text!r:.60}{advice if is_number else ''}"
    if source is None:
        return ConfigError(f"{', '.join(each.name for each in sources if not each.depth)}: {cause}")
    return source.error(keys, cause)


def _setting(
    sources: Sequence[Source], names: Collection[str], report: str, lacking: str = ""
) -> tuple[Source | None, tuple[str, ...]]:
    """Return the last setting whose key or class is named, or rather one whose value is too."""
    words = {*re.findall(r"[^\s'\"]*[\w\])]", report)}
    found = [
        (bool({text, f"{text}.0"} & words), number, keys)
        for number, source in enumerate(sources)
        for keys, (_, text) in source.entries.items()
        if (keys[-1] in names or text in names)
        and (*keys[:-1], "init_args", lacking) not in source.entries
    ]
    _, number, keys = max(found, key=lambda each: each[:2], default=(False, 0, ()))
    return sources[number] if keys else None, keys
