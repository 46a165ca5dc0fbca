"""The kinds of value that cross the package: arrays named by their axes, and frozen pytrees.

An array's axes say how it may be padded. Extra variables are independent of all others, extra rows
have no weight, and extra values of a series are gaps. A `Size` or a `Length` is the true number, or
None where nothing is padded.
"""

import dataclasses
import math
import pickle
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.export
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

Array: TypeAlias = jax.Array
HostArray: TypeAlias = NDArray[Any]
AnyArray: TypeAlias = jax.Array | HostArray
# A setting: a Python number, or an array that may be traced.
Number: TypeAlias = float | int | np.number[Any] | jax.Array | HostArray
T = TypeVar("T")

_MOST_AXES = 64


def as_key(key: Any) -> Array:
    """A random key, from a key or a whole number. None stands for 0."""
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if typed or np.ndim(key) else jax.random.key(0 if key is None else key)  # type: ignore[no-any-return]


def refuse_symbolic(*arrays: Array) -> None:
    """Raise if `jax.export` has left a size open."""
    if any(jax.export.is_symbolic_dim(size) for x in arrays for size in x.shape):
        raise TypeError(
            "jaxgraph chooses its methods, blocks and working sets by the numbers of rows, "
            "variables and groups, so those cannot be symbolic. Export one program for each size. "
            "The number of replicates under jax.vmap may be symbolic."
        )


class Layout(NamedTuple):
    """An array's last axes: variables (p), rows (n), units (u), a series (s) or pairs (t)."""

    axes: str
    fill: float = 0
    diagonal: float = 0


class TrueSize(NamedTuple):
    """Stands for the unpadded length of one kind of axis."""

    axis: str


Pairwise = Annotated[Array, Layout("pp")]
PairPenalty = Annotated[Number | None, Layout("pp")]  # one number, or one for each pair
Definite = Annotated[Array, Layout("pp", diagonal=1)]
PerVariable = Annotated[Array, Layout("p", fill=1)]
AboveDiagonal = Annotated[Array, Layout("t")]  # in the order of `triu_indices`
Scores = Annotated[AnyArray, Layout("np")]
PerRow = Annotated[Any, Layout("n")]
PerUnit = Annotated[AnyArray, Layout("u")]
InTime = Annotated[Array, Layout("s", fill=math.nan)]
Size = Annotated[Array | None, TrueSize("p")]
Length = Annotated[Array | None, TrueSize("s")]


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
        value = vars(tree)[name]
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


@record
class Route:
    """An argument of every solve.

    Attributes:
        mesh: The devices over which to split the nodes or the groups.
        quick: Leave out the method that takes over where a CPU's own stalls. It is seldom needed,
            and is half of the compilation.
        resumes: Leave out the CPU's own method, which has left the start or found it too hard.
        searches: The solve is one of a search, so it may end early if it cannot succeed.
        rough: The fit only ranks its penalty among others.
    """

    mesh: Mesh | None = static(default=None)
    quick: bool = static(default=False)
    resumes: bool = static(default=False)
    searches: bool = static(default=False)
    rough: bool = static(default=False)
