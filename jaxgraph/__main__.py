"""A demo that fits THP to simulated groups; or, with --check, a check of your accelerator."""

import argparse
import sys

import jax
import numpy as np
import pandas as pd

import jaxgraph as jg
from jaxgraph._check import CASES, check
from jaxgraph._core.launch import devices
from jaxgraph._core.target import as_accelerator

_FEWEST_VARIABLES = 10


def main() -> None:
    """Read the command line."""
    parser = argparse.ArgumentParser(prog="python -m jaxgraph", description=__doc__)
    parser.add_argument(
        "--check",
        nargs="*",
        choices=CASES,
        metavar="CALL",
        help="compare these calls, or all, with the CPU's answers, and time them: %(choices)s",
    )
    parser.add_argument("--variables", type=int, help="for --check; 100, or 30 with no accelerator")
    parser.add_argument(
        "--accelerator-methods",
        action="store_true",
        help="run the demo by an accelerator's methods, even on a CPU",
    )
    given = parser.parse_args()
    if given.variables is not None and given.variables < _FEWEST_VARIABLES:
        parser.error(f"--variables must be at least {_FEWEST_VARIABLES}")
    if given.check is None:
        with as_accelerator(given.accelerator_methods):
            _demo()
        return
    # JAX_PLATFORMS=cuda would start no CPU to compare with. The first named stays the default.
    if (named := jax.config.values["jax_platforms"]) and "cpu" not in named.split(","):
        jax.config.update("jax_platforms", f"{named},cpu")
    if not check(given.check or list(CASES), given.variables):
        sys.exit(1)


def _demo() -> None:
    """Print the strongest edges and the recovery rates."""
    k, p, n = 5, 48, 150
    model_key, data_key = jax.random.split(jax.random.key(0))
    truth = jg.simulate.thp_model(model_key, k, p)
    data = np.asarray(jg.simulate.gaussian(data_key, truth, n))
    genes = [f"gene{j:02}" for j in range(p)]
    groups = {f"tissue{t}": pd.DataFrame(rows, columns=genes) for t, rows in enumerate(data)}
    print(f"Simulated {k} groups, each with {n} observations of {p} variables.")
    methods = "a CPU's" if devices.uses_cpu_methods() else "an accelerator's"
    print(
        f"Fitting on {devices.current()} ({devices.current().device_kind}), by {methods} methods.\n"
    )

    fit = jg.THP().fit(groups)
    print(f"{fit}\n\nStrongest edges, as seen in the first group:")
    strongest = fit.edges().query("group == 'tissue0'").head(10)
    print(strongest.to_string(index=False, float_format="{:.3g}".format))

    missed = jg.metrics.false_negative_rate(fit.precision, truth).mean()
    false = jg.metrics.false_discovery_rate(fit.precision, truth).mean()
    error = jg.metrics.frobenius_error(fit.precision, truth) / jg.metrics.frobenius_error(0, truth)
    print(f"\nTrue edges recovered:      {1 - missed:.1%}")
    print(f"False discoveries:         {false:.1%} (the target is 5% on average)")
    print(f"Relative Frobenius error:  {error.mean():.1%}")


if __name__ == "__main__":
    main()
