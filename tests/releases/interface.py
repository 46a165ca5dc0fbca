"""The public interface of the imported jaxgraph, as plain data."""

import dataclasses
import inspect
import re

import jaxgraph as jg


def _parameters(function):
    """[name, kind] for each parameter, with the default's repr where it has one."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The public attributes that a class of ours declares, with the parameters of its methods."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = dict.fromkeys(field.name for field in fields)
    found |= dict.fromkeys(cls().get_params() if hasattr(cls, "get_params") else ())
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("jaxgraph"):
            for name, member in vars(base).items():
                found[name] = _parameters(member) if inspect.isfunction(member) else None
    return {name: value for name, value in found.items() if not name.startswith("_")}


def exported():
    """Each public name, with its parameters if it is called to do work."""
    found = {}
    modules = [jg, jg.plot, jg.sklearn]
    for module in modules:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(value):
                modules.append(value)
            elif inspect.isclass(value):
                made_by_users = dataclasses.is_dataclass(value) or module is jg.sklearn
                made_by_users &= module.__name__ != "jaxgraph.results"
                found[path] = _parameters(value) if made_by_users else None
                found |= {f"{path}.{member}": p for member, p in members(value).items()}
            else:
                found[path] = _parameters(value)
    return found | {f"jaxgraph.Status.{status.name}={status.value}": None for status in jg.Status}


def describe(returned):
    """The exported names, and the members of the objects in `returned`, which are not exported."""
    classes = {type(value).__name__: type(value) for value in returned}
    inside = {f"{name}.{m}": p for name, cls in classes.items() for m, p in members(cls).items()}
    return exported() | inside


def in_manual(interface, checkout):
    """The part of an interface that the README and the docs of a checkout show."""
    pages = [checkout / "README.md", *checkout.glob("docs/*.md")]
    words = {word for page in pages for word in re.findall(r"\w+", page.read_text())}
    return {name: x for name, x in interface.items() if name.split("=")[0].split(".")[-1] in words}
