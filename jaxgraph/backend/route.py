"""How a solve is to be run, as against what it estimates."""

from jax.sharding import Mesh

from jaxgraph.backend.records import record, static


@record
class Route:
    """An argument of every solve.

    Attributes:
        mesh: The devices over which to split the nodes or the groups.
        quick: Leave out the method that takes over where a CPU's own stalls. It is seldom needed,
            and is half of the compilation.
        resumes: Leave out the CPU's own method, which has left the start or found it too hard.
    """

    mesh: Mesh | None = static(default=None)
    quick: bool = static(default=False)
    resumes: bool = static(default=False)
    searches: bool = static(default=False)  # a solve that cannot succeed may then end early
