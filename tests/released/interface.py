"""What the manual shows: the names of the API page with their arguments, and the examples."""

import enum
import inspect
from importlib import import_module
from operator import attrgetter

from torch import nn

from tests import test_api_page as api_page
from tests.test_docs import EXAMPLE, PAGES, ROOT


def examples():
    """Return the code of each page that has any."""
    pages = {page.relative_to(ROOT).as_posix(): page.read_text("utf-8") for page in PAGES}
    code = {name: "\n".join(EXAMPLE.findall(text)) for name, text in pages.items()}
    return {name: text for name, text in code.items() if text}


def signatures():
    """Return the arguments of everything on the API page, by ``package:name:member``."""
    keys = [
        f"{package}:{name}:{member}"
        for package, name, members in api_page.listings()
        for member in ["", *members]
    ]
    built_by_the_library = "torch_hebb:PlasticLayer:", "torch_hebb.rules:Activity:"
    return {key: arguments(key) for key in keys if key not in built_by_the_library}


def arguments(key):
    """Return the name, the kind and whether it is optional, for each argument of a listed name."""
    package, name, member = key.split(":")
    value = attrgetter(name)(import_module(package))
    if member:
        owner = api_page.EXAMPLES[name]()[0] if name in api_page.EXAMPLES else value
        assert api_page.has(owner, member), key
        value = getattr(owner, member, None)
    if not callable(value) or isinstance(value, enum.EnumType | nn.Module):
        return []
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # an exception
        return []
    return [
        [each.name, each.kind.name, each.default is not each.empty]
        for each in parameters
        if each.name != "self" and not each.kind.name.startswith("VAR")
    ]
