"""Frozen dataclasses that are also pytrees."""

import dataclasses
import pickle
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.export

T = TypeVar("T")

_MOST_AXES = 64


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


def register(cls: type[T]) -> type[T]:
    """Make a dataclass a pytree that is rebuilt without calling `__init__`.

    JAX rebuilds trees around placeholders and axis numbers, which must not be validated.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]
    settings = {field.name for field in fields if "range" in field.metadata}

    def stored(tree: T, name: str) -> Any:
        # An object pickled before a field was added has only the class's default for it.
        value = vars(tree)[name] if name in vars(tree) else getattr(cls, name)
        # `jax.grad` refuses an integer, such as `max_iter`. A small one may be an axis of `vmap`.
        return (
            float(value)
            if type(value) is int and value > _MOST_AXES and name in settings
            else value
        )

    def flatten(tree: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [stored(tree, name) for name in leaves], tuple(getattr(tree, name) for name in fixed)

    def flatten_with_keys(tree: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(tree)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        tree = object.__new__(cls)
        vars(tree).update(zip(fixed + leaves, (*structure, *children), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    if cls.__module__.startswith("jaxgraph."):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxgraph.{cls.__name__}",
            serialize_auxdata=pickle.dumps,
            deserialize_auxdata=pickle.loads,
        )
    return cls


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a named tuple that a result or a solver holds."""
    name = f"jaxgraph.{cls.__name__}"
    return jax.export.register_namedtuple_serialization(cls, serialized_name=name)


def replace(tree: T, **changes: Any) -> T:
    """A copy of a record with some fields changed, and nothing validated again."""
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree), **changes)
    return copy


@dataclass_transform(frozen_default=True, kw_only_default=True)
def record(cls: type[T]) -> type[T]:
    """Declare a frozen, keyword-only pytree. The class supplies its own `repr`, if any."""
    return register(dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls))
