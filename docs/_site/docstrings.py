"""A Griffe extension that turns the docstrings, which are written for ``help``, into Markdown."""

import re
import textwrap
from typing import Any

import griffe

ROLE = re.compile(r":(?:attr|class|data|exc|func|meth|mod):`~?([\w.]+)`")
INDENTED = re.compile(r"\n\n((?: {4}.*(?:\n|\Z))+)")


class ToMarkdown(griffe.Extension):
    """Convert Sphinx's roles, indented equations and ``Example:`` sections."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        text = ROLE.sub(r"`\1`", obj.docstring.value)  # reference.py links the public names
        text = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)
        prose, *sections = re.split(r"(?=^[A-Z][\w ]*:\n {4})", text, maxsplit=1, flags=re.M)
        obj.docstring.value = INDENTED.sub(_equation, prose) + "".join(sections)

    def on_alias_instance(self, *, alias: griffe.Alias, **_: Any) -> None:
        """Keep a name that only type checkers import at once, since it loads on first use."""
        alias.runtime = True

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Show the value of a default that is one of the library's constants, not its name."""
        for parameter in func.parameters:
            name = parameter.default
            if isinstance(name, griffe.ExprName) and name.name.isupper():
                constant = func.module.members.get(name.name)
                if constant is not None and constant.is_attribute:
                    parameter.default = constant.value


def _equation(match: re.Match[str]) -> str:
    """Mark an indented block as an equation, unless it is code, which has only ASCII in it."""
    if match[1].isascii():
        return match[0]
    lines = textwrap.dedent(match[1]).strip().replace("*", r"\*").replace("[", r"\[")
    return f"\n\n{lines}\n{{: .equation }}\n"
