"""Complex eigenproblems and SVDs, against `torch.linalg` and ARPACK."""

from __future__ import annotations

import functools
import itertools

import numpy as np
import scipy.sparse.linalg
import torch

import torchrdf as rdf
from tests.cases.sparse_matrices import magnetic_lattice

from .harness import Method, Settings, print_table, race
from .ranks import PAIRS, time_ratio


def dense(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    sizes, rows = [(32, 4), (64, 4), (128, 4), (256, 4), (256, 64), (1024, 8), (1024, 16)], []
    for peer, dtype in itertools.product(PAIRS, (torch.complex64, torch.complex128)):
        cells = []
        for order, count in sizes:
            m = settings.size(order)
            left, right = torch.linalg.qr(torch.randn(2, m, m, dtype=torch.complex128)).Q
            A = left / torch.arange(1, m + 1).sqrt() @ right
            A = (A if peer == "`svd`" else A @ A.mH).to(settings.device, dtype)
            cells.append(time_ratio(PAIRS[peer], A.requires_grad_(), count, settings))
        rows.append([peer, str(dtype).removeprefix("torch."), *cells])
    header = ["Peer", "Type", *(f"{count} of {order}" for order, count in sizes)]
    print_table("Complex input: our time over the peer's, with backward", header, rows)


def lattices(settings: Settings) -> None:
    rows = []
    for sites, p in itertools.product((10_000, 40_000), (4, 16)):
        H = magnetic_lattice(round(settings.size(sites) ** 0.5), 0.2, settings.seed)
        eigsh = functools.partial(scipy.sparse.linalg.eigsh, H, p, tol=1e-10)
        ours = functools.partial(rdf.principal_subspace, H, p, largest=False, atol=1e-9)
        methods = [
            Method("", lambda ours=ours: ours().x.numpy()),
            Method("", lambda eigsh=eigsh: eigsh(which="SA")[1]),
            # No eigenvalue lies below -4, and the shift is as near as that bound allows.
            Method("", lambda eigsh=eigsh: eigsh(sigma=-4.0)[1]),
        ]

        def residual(x: np.ndarray, H: scipy.sparse.csr_array = H) -> str:
            return f"{np.linalg.norm(H @ x - x * (x.conj() * (H @ x)).sum(0)):.0e}"

        race(methods, residual, settings)
        first, *others = (min(method.times) for method in methods)
        ratios = [f"{other / first:.2f}" for other in others]
        checks = " / ".join(method.outcome for method in methods)
        rows.append([f"{H.shape[0]:,}", str(p), f"{first:.2f}", *ratios, checks])
    header = ["Sites", "p", "Seconds", "`eigsh`", "Shift-invert `eigsh`", "Residuals"]
    print_table("The lowest states of a lattice in a magnetic field", header, rows)
