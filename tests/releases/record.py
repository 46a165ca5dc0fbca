"""Record a release. From this folder, with a checkout of the release at CHECKOUT:

PYTHONPATH=CHECKOUT python record.py COMMIT
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from interface import describe, in_manual
from uses import ARGUMENTS, DATED, FRAME, GAPPY, GROUPS, SERIES, STUDY, readings

import jaxgraph as jg

SETTINGS = {
    "TIGER": {"rule": "or"},
    "GraphicalLasso": {"penalty": 0.2},
    "CLIME": {"penalty": 0.15},
    "THP": {"alpha": 0.1},
    "MPE": {"penalty": 0.15},
    "GroupGraphicalLasso": {"penalty": 0.1, "group_penalty": 0.1},
    "FusedGraphicalLasso": {"penalty": 0.1, "fusion_penalty": 0.05},
    "MatrixGraphs": {"penalty": 1.0, "group_penalty": 1.0},
    "HGSL": {"penalty": 0.3},
    "CASE": {"min_signal": 0.5},
    "ChangePoints": {"min_jump": 2.0},
    "SaRa": {"threshold": 2.0},
    "LatentGraphicalLasso": {"penalty": 0.1, "rank_penalty": 0.5},
    "DistributionChanges": {},
    "TemporalGraph": {"lags": 2},
    "MixedGraph": {},
}


def objects():
    made = {name: getattr(jg, name)(**settings) for name, settings in SETTINGS.items()}
    made |= {f"{name} result": made[name].fit(*ARGUMENTS[name]) for name in SETTINGS}
    for name in jg.sklearn.__all__:
        made[f"{name} adapter"] = getattr(jg.sklearn, name)(0.2).fit(FRAME)
    lasso, correlation = made["GraphicalLasso"], np.corrcoef(FRAME.T)[None].astype(np.float32)
    penalty = jg.solvers.SparseGroupPenalty(sparsity=0.2 * (1 - np.eye(10, dtype=np.float32)))
    regressions = jg.solvers.sqrt_lasso(correlation, 0.2)
    return made | {
        "default estimator": jg.TIGER(),
        "trait test": made["THP result"].trait_test(np.arange(160.0)),
        "dated result": jg.ChangePoints().fit(DATED),
        "lagged result with subjects": jg.TemporalGraph().fit(
            STUDY.drop(columns="arm"), subjects="who", covariates="dose"
        ),
        "self-tuned result": jg.GraphicalLasso().fit(FRAME),
        "batched result": jax.vmap(jg.THP().fit)(np.array([list(GROUPS.values())] * 2)),
        "result with no index": jg.ChangePoints().fit(SERIES.to_numpy()),
        "edge test": made["THP result"].difference_test(),
        "global test": made["THP result"].global_test(99),
        "sparse estimator": jg.TIGER(sparse=True, capacity=8),
        "sparse result": jg.TIGER(sparse=True).fit(FRAME),
        "sparse THP result": jg.THP(sparse=True).fit(GROUPS),
        "result with subjects": jg.THP().fit(STUDY, "arm", subjects="who", covariates="dose"),
        "result with gaps": jg.TIGER(correlation="spearman", missing="em").fit(GAPPY),
        "result with weights": jg.THP().fit(GROUPS, sample_weight=[np.linspace(1, 2, 80)] * 2),
        "self-tuned matrix result": jg.MatrixGraphs().fit(*ARGUMENTS["MatrixGraphs"]),
        "self-tuned series result": jg.ChangePoints().fit(SERIES),
        "maximum likelihood": made["TIGER result"].maximum_likelihood(FRAME),
        "stability": jg.select.stability(lasso, FRAME, dropped=[0.1, 0.5], resamples=5),
        "error": jg.InputError("Constant columns."),
        "moments": jg.transforms.moments(FRAME),
        "status": jg.Status.EXACT_FIT,
        "selection": jg.select.cross_validate(lasso, FRAME, values=[0.5, 0.1, 0.001]),
        "bootstrap": jg.select.bootstrap(jg.TIGER(), FRAME, resamples=5),
        "tuning": jg.select.tune(lasso, FRAME[:40], FRAME[40:], steps=3),
        "group penalty": penalty,
        "fused penalty": jg.solvers.FusedPenalty(sparsity=0.1, fusion=0.2, adjacent=True),
        "sqrt_lasso": regressions,
        "least_squares": jg.solvers.least_squares(
            correlation, regressions.coefficients, np.array([80.0])
        ),
        "penalized_likelihood": jg.solvers.penalized_likelihood(correlation, penalty),
        "constrained_l1": jg.solvers.constrained_l1(correlation, 0.2),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jg.SelectionWarning)
    pd.set_option("future.infer_string", False)  # so that older pandas can open the pickles
    made, stem = objects(), Path(__file__).with_name(sys.argv[1])
    stored = {name: (pickle.dumps(value), readings(value)) for name, value in made.items()}
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(stored))
    interface = in_manual(describe(made.values()), Path(jg.__file__).parents[1])
    lines = [json.dumps({name: value})[1:-1] for name, value in interface.items()]
    stem.with_name("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
