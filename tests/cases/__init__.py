"""Problems as users have them, each with its truth. The campaign and the tests draw from these."""

from __future__ import annotations

import functools
import random
import warnings

import torch

import torchrdf as rdf

from . import fits, hermitian, matrices, minima, retries, singular, spectra, systems

# The relative error, of the answer and of its gradient, up to which a case is right.
LIMIT = {torch.float32: 2e-2, torch.float64: 1e-2}

# Each kind, and how often it is drawn.
KINDS = {
    "Systems in uneven units, 1 to 12 unknowns": (systems.small, 36),
    "Systems in uneven units, 20 to 1,500 unknowns": (systems.large, 1),
    "Systems with no zero": (systems.rootless, 8),
    "Logistic regression on raw features": (systems.logistic, 4),
    **{
        f"Subspaces: {name}": (functools.partial(matrices.subspace, name), 32)
        for name in matrices.FAMILIES
    },
    "Subspaces with a mass matrix": (matrices.with_mass, 20),
    "Two derivatives at, near and beside a tie": (matrices.near_tie, 12),
    "Starts from an earlier solution": (matrices.warm_start, 2),
    "Large subspaces, for the iterative methods": (spectra.large, 3),
    "Trace ratios of raw features": (matrices.ratio, 12),
    "Ill-conditioned closures": (retries.closure, 8),
    "Batches of unlike items": (retries.unlike_items, 5),
    "Budgets that run out": (retries.short_budget, 8),
    "Fields with jumps": (retries.jump, 5),
    "Minima in uneven units": (minima.convex, 12),
    "Minima of low rank, from saddles": (minima.from_saddle, 12),
    "Likelihoods with a Cholesky factor": (fits.gaussian_process, 6),
    "Likelihoods of `torch.distributions`": (fits.distribution, 6),
    "Exponential and rational fits": (fits.curve, 8),
    "Stiff energies": (fits.stiff_energy, 3),
    "Costs on SPD, from the identity": (fits.on_spd, 8),
    "Truncated SVDs": (singular.triplets, 32),
    "Complex: Hermitian subspaces": (hermitian.subspace, 16),
    "Complex: truncated SVDs": (hermitian.triplets, 8),
    "Complex: matrix functions": (hermitian.function, 4),
    "Complex: zeros and minima": (hermitian.unknown, 4),
}


def classify(seed: int, kind: str | None = None) -> tuple[str, bool, str, str]:
    """The kind; whether the case is well-posed; "right", "flagged" or "wrong"; and a remark."""
    draw = random.Random(seed)
    torch.manual_seed(seed)
    (drawn,) = draw.choices(list(KINDS), [weight for _, weight in KINDS.values()])
    kind = kind or drawn
    dtype = draw.choice(list(LIMIT))
    case = KINDS[kind][0](draw, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rdf.ConvergenceWarning)
        try:
            errors = case.errors()
        except (rdf.ConvergenceError, rdf.ConvergenceWarning) as flag:
            return kind, case.well_posed, "flagged", f"{case.remark}, {dtype}: {flag}"
        except (RuntimeError, ValueError) as crash:
            return kind, case.well_posed, "wrong", f"{case.remark}, {dtype}: {crash!r}"
    outcome = "right" if all(error <= LIMIT[dtype] for error in errors) else "wrong"
    return kind, case.well_posed, outcome, f"{case.remark}, {dtype}: errors {errors}"
