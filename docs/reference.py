"""Write reference.md from the docstrings of the public names."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import pyomo_splt
from pyomo_splt import traffic

PAGE = Path(__file__).with_suffix(".md")
OPENING = """# Reference

Every public class and function, from its docstring. The [tutorial](tutorial.md) shows them in use, and
[Options](options.md) lists the solver's options. Importing either module registers the solver.

    import pyomo_splt
    from pyomo_splt import traffic"""


def call(name: str, function: Any) -> str:
    whole = inspect.signature(function)
    shown = [
        own.replace(annotation=own.empty)
        for own in whole.parameters.values()
        if own.name != "self" and not own.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(shown)}"


def members(owner: type) -> Iterator[str]:
    for base in owner.__mro__:
        for name, own in vars(base).items() if base.__module__.startswith("pyomo_splt") else ():
            is_method = inspect.isfunction(own)
            if (
                name[0] != "_"
                and (is_method or isinstance(own, property | cached_property))
                and own.__doc__
            ):
                yield f"- `{call(name, own) if is_method else name}`: {' '.join(own.__doc__.split())}"


def section(name: str, own: Any) -> Iterator[str]:
    is_class = inspect.isclass(own)
    yield f"## {name}"
    if not (is_class and issubclass(own, Exception | traffic.Result | traffic.Network)):
        yield f"`{call(name, own.__init__ if is_class else own)}`"
    yield inspect.getdoc(own) or ""
    yield "\n".join(members(own)) if is_class else ""


def page() -> str:
    parts = [OPENING]
    for prefix, module in (("traffic", traffic), ("pyomo_splt", pyomo_splt)):
        for name in sorted(module.__all__, key=str.swapcase):
            parts += section(f"{prefix}.{name}", getattr(module, name)) if name[0] != "_" else ()
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
