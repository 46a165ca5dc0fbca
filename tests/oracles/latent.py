"""The latent-variable graphical lasso: its optimality conditions, CVXPY and GGLasso."""

import contextlib
import io

import numpy as np


def violation(covariance, sparse, low_rank, penalty, rank_penalty):
    sparse, low_rank = np.asarray(sparse, float), np.asarray(low_rank, float)
    identity = np.eye(len(sparse))
    descent, bound = np.linalg.inv(sparse - low_rank) - covariance, penalty * (1 - identity)
    entries = np.where(sparse != 0, abs(descent - bound * np.sign(sparse)), abs(descent) - bound)
    values, vectors = np.linalg.eigh(low_rank - descent - rank_penalty * identity)
    return max(entries.max(), abs(low_rank - vectors * values.clip(0) @ vectors.T).max())


def by_cvxpy(covariance, penalty, rank_penalty):
    import cvxpy as cp

    p = len(covariance)
    sparse, low_rank = cp.Variable((p, p), symmetric=True), cp.Variable((p, p), PSD=True)
    loss = cp.trace(covariance @ (sparse - low_rank)) - cp.log_det(sparse - low_rank)
    loss += penalty * cp.sum(cp.abs(cp.multiply(1 - np.eye(p), sparse)))
    cp.Problem(cp.Minimize(loss + rank_penalty * cp.trace(low_rank))).solve("CLARABEL")
    return sparse.value, low_rank.value


def by_gglasso(covariance, penalty, rank_penalty, tol=1e-7):
    from gglasso.solver.single_admm_solver import ADMM_SGL

    settings = {"tol": tol / 1e3, "rtol": tol, "latent": True, "mu1": float(rank_penalty)}
    with contextlib.redirect_stdout(io.StringIO()):
        found, _ = ADMM_SGL(covariance, penalty, np.eye(len(covariance)), **settings)
    return found["Theta"], found["L"]
