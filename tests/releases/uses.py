"""The data that stored objects were fitted to, and what a user can read from such an object."""

import dataclasses
import inspect

import jax
import numpy as np
import pandas as pd

_ROWS = np.random.default_rng(0).normal(size=(440, 10)).cumsum(1)
_NAMES = list("abcdefghij")
FRAME = pd.DataFrame(_ROWS[:80], columns=_NAMES)
GROUPS = {"u": FRAME, "v": pd.DataFrame(_ROWS[80:160], columns=_NAMES)}
SCANS = _ROWS[80:].reshape(2, 6, 30, 10)
SERIES = pd.Series(np.repeat([0, 5, 1, -3], 50) + _ROWS[:200, 0], range(1800, 2000))
DATED = SERIES.set_axis(pd.date_range("2020", periods=200))
GAPPY = FRAME.mask(np.random.default_rng(1).random(FRAME.shape) < 0.1)
STUDY = pd.DataFrame(_ROWS[:160], columns=_NAMES).assign(
    arm=np.repeat(["u", "v"], 80), who=np.arange(160) // 4, dose=_ROWS[160:320, 0]
)
_DESIGNS = {name: rows.drop(columns="j") for name, rows in GROUPS.items()}

# The arguments of each estimator's `fit`.
ARGUMENTS = {
    **dict.fromkeys(["TIGER", "GraphicalLasso", "CLIME", "LatentGraphicalLasso"], (FRAME,)),
    **dict.fromkeys(["THP", "MPE", "GroupGraphicalLasso", "FusedGraphicalLasso"], (GROUPS,)),
    **dict.fromkeys(["ChangePoints", "SaRa"], (SERIES,)),
    "MatrixGraphs": (SCANS,),
    "TemporalGraph": (FRAME + 0.8 * FRAME.shift(1, fill_value=0).to_numpy()[:, ::-1],),
    "MixedGraph": (FRAME.assign(a=FRAME.a > 0, b=pd.cut(FRAME.b, 3, labels=[*"xyz"]).astype(str)),),
    "DistributionChanges": (pd.concat([FRAME, FRAME + 5], ignore_index=True),),
    "HGSL": (_DESIGNS, {name: rows.j for name, rows in GROUPS.items()}),
    "CASE": (_DESIGNS["u"], FRAME.j),
}
_CALLED_BARE = """chi_test linear_test difference_test confidence_interval reject edges hubs
    shared_edges specific_edges positive_definite_precision locations segments get_params
    global_test intervals strength_intervals coefficient outliers""".split()  # noqa: SIM905


def _calls(value):
    """The methods worth calling, with their arguments."""
    if np.ndim(getattr(value, "converged", 0)):
        return {"chi_test": (), "difference_test": ()}  # a batch has no tables
    if np.ndim(getattr(value, "p_value", 0)) > 2:
        return {"reject": ()}
    kind = type(value).__name__
    if kind == "SparseResult" and not value.groups:
        return {name: () for name in _CALLED_BARE if not name.endswith("_test")}
    new = GROUPS if getattr(value, "groups", None) else FRAME
    if getattr(getattr(value, "_roles", None), "adjusted", False):
        new = {name: rows.drop(columns="arm") for name, rows in STUDY.groupby("arm")}
    return dict.fromkeys(_CALLED_BARE, ()) | {
        "log_likelihood": (SCANS if kind == "MatrixResult" else new,),
        "predict": (_DESIGNS if kind == "HGSLResult" else _DESIGNS["u"],),
        "score": (FRAME,),
    }


def readings(value, path="", only=None):
    """Everything public that `value` holds or computes, as NumPy arrays under dotted names.

    With `only`, a method is called only if one of those names comes from it.
    """
    if isinstance(value, pd.DataFrame):
        parts = {name: value[name].to_numpy() for name in value}
    elif isinstance(value, dict):
        parts = value
    elif isinstance(value, tuple | list):
        parts = dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
        parts.pop("warm", None)  # documented as opaque
    elif isinstance(value, Exception):
        parts = {"args": value.args}
    elif dataclasses.is_dataclass(value) or hasattr(value, "get_params"):
        calls = _calls(value)
        if only is not None:
            calls = {m: calls[m] for m in calls if any(f"{path}.{m}()" in name for name in only)}
        properties = inspect.getmembers(type(value), lambda member: isinstance(member, property))
        defaults = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        names = [*vars(value), *(name for name, _ in properties), *(f.name for f in defaults)]
        parts = {name: getattr(value, name) for name in names if not name.startswith("_")}
        parts |= {f"{m}()": getattr(value, m)(*calls[m]) for m in calls if hasattr(value, m)}
    else:
        return {path: np.asarray(jax.device_get(value))}
    return {
        name: leaf
        for key, part in parts.items()
        for name, leaf in readings(part, f"{path}.{key}", only).items()
    }
