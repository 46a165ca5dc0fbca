"""Write reference.md from the docstrings, and the tutorial's pictures from its code.

Run `make docs` after changing either.
"""

import contextlib
import enum
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxgraph as jg
from jaxgraph.select import outcomes

FOLDER = Path(__file__).parent
HEAD = """# Reference

`make docs` builds this page from the docstrings. The classes under "Results" are returned by `fit`
and by `jg.select`, and are not made directly. `jg.results` exports those of `fit`.
"""


def signature(function: Any) -> str:
    plain = inspect.signature(function)
    parameters = [
        x.replace(annotation=x.empty) for x in plain.parameters.values() if x.name != "self"
    ]
    return str(inspect.Signature(parameters))


def markdown(docstring: str) -> str:
    """Arguments and attributes become lists, and examples code."""
    parts = []
    for part in docstring.split("\n\n"):
        if part.startswith(("Args:", "Attributes:")):
            entries = re.sub(r"\n {8,}", " ", part).splitlines()[1:]
            part = "\n".join(
                re.sub(r" +([\w, ]+):", r"- `\1`:", entry, count=1) for entry in entries
            )
        elif part.startswith(">>>"):
            part = f"```pycon\n{part}\n```"
        parts.append(part)
    return "\n\n".join(parts)


def members(cls: type, *, inherited: bool) -> Iterator[str]:
    owners = [base for base in cls.__mro__ if base.__module__.startswith("jaxgraph")]
    listed = [x for x in owners[1:] if x.__name__ in jg.results.__all__]
    shown = [x for x in owners if inherited or not any(issubclass(own, x) for own in listed)]
    names = {name: None for base in shown for name in vars(base)}
    for name in (name for name in names if not name.startswith("_")):
        member = getattr(cls, name)
        if inspect.isfunction(member) or isinstance(member, property):
            call = signature(member) if inspect.isfunction(member) else ""
            yield f"**`.{name}{call}`**\n\n{markdown(inspect.getdoc(member) or '')}"


def entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name}"
    if isinstance(value, enum.EnumMeta):
        yield value.__doc__
        yield "\n".join(f"- `{status.name}`: {status.message}" for status in value)
        return
    if not inspect.isclass(value) or not (
        issubclass(value, Exception) or value.__name__ == "Penalty"
    ):
        yield f"`{name}{signature(value.__init__ if inspect.isclass(value) else value)}`"
    yield markdown(inspect.cleandoc(value.__doc__))
    if inspect.isclass(value):
        yield from members(value, inherited=True)


def results() -> Iterator[str]:
    classes = [getattr(jg.results, name) for name in jg.results.__all__]
    classes += [
        x for x in vars(outcomes).values() if getattr(x, "__module__", "") == outcomes.__name__
    ]
    classes = [x for x in classes if inspect.isclass(x) and not x.__name__.startswith("_")]
    for cls in sorted(classes, key=lambda x: (x.__module__ == outcomes.__name__, len(x.__mro__))):
        yield f"### {cls.__name__}"
        yield markdown(inspect.cleandoc(cls.__doc__))
        nearest = (next((x for x in base.__mro__ if x in classes), None) for base in cls.__bases__)
        if bases := [base.__name__ for base in nearest if base]:
            yield f"It has the members of {' and '.join(f'[{x}](#{x.lower()})' for x in bases)}."
        yield from members(cls, inherited=False)


def reference() -> str:
    exported = {name: getattr(jg, name) for name in [*jg.__all__, "plot", "sklearn"]}
    parts = [HEAD.strip(), "## Estimators, inputs and statuses"]
    for name, value in exported.items():
        if not inspect.ismodule(value):
            parts += entry(name, value)
    parts += ["## Results", *results()]
    for name, module in exported.items():
        if inspect.ismodule(module) and module is not jg.results:
            parts += [f"## jg.{name}", inspect.cleandoc(module.__doc__)]
            for member in module.__all__:
                parts += entry(f"{name}.{member}", getattr(module, member))
    return "\n\n".join(parts) + "\n"


def pictures() -> None:
    namespace: dict[str, Any] = {}
    page = (FOLDER / "tutorial.md").read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        with contextlib.chdir(FOLDER):
            exec(block, namespace)


if __name__ == "__main__":
    (FOLDER / "reference.md").write_text(reference(), encoding="utf-8")
    pictures()
