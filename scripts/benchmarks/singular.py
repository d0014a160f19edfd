"""The truncated SVD on a language model's weights and on counts, and matrix functions."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

import torchrdf as rdf

from .harness import Method, Settings, against_limits, compare, print_table, race

MODEL = "distilbert/distilgpt2"
RANKS = 8, 64


@functools.cache
def _model() -> dict[str, Tensor]:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    return load_file(hf_hub_download(MODEL, "model.safetensors"))


def _weights(settings: Settings) -> Iterator[Tensor]:
    """The seed picks the block. The largest is pieced together from those of two blocks."""
    held = _model()

    def layer(name: str, offset: int = 0) -> Tensor:
        return held[f"transformer.h.{(settings.seed + offset) % 6}.{name}.weight"]

    wide = [torch.cat([layer("mlp.c_fc", k), layer("attn.c_attn", k)], 1) for k in (0, 1)]
    matrices = layer("attn.c_proj"), layer("attn.c_attn"), layer("mlp.c_proj")
    for matrix in (*matrices, torch.cat(wide)[:1024, :4096])[: 1 if settings.quick else None]:
        yield matrix.to(settings.device, torch.float32).contiguous()


def _cut(A: Tensor, k: int) -> tuple[Tensor, ...]:
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    return U[:, :k], S[:k], Vh[:k]


def _lowrank(A: Tensor, k: int) -> tuple[Tensor, ...]:
    U, S, V = torch.svd_lowrank(A, q=k + 10, niter=4)
    return U[:, :k], S[:k], V[:, :k].T


def _relative(found: Tensor, truth: Tensor) -> float:
    return float((found - truth).norm() / truth.norm())


def _with_backward(A: Tensor, k: int, settings: Settings) -> tuple[float, list[str]]:
    pull = torch.randn(len(A), 4).to(A), torch.randn(4, A.shape[1]).to(A)

    def step(svd: Callable[[Tensor, int], Sequence[Tensor]], A: Tensor) -> tuple[Tensor, ...]:
        U, S, Vh = svd(A := A.detach().requires_grad_(), k)
        loss = (pull[0].to(A).T @ U * S @ (Vh @ pull[1].to(A).T)).trace()
        return U.detach(), *torch.autograd.grad(loss, A)

    def by_sklearn() -> tuple[Tensor]:
        return (torch.from_numpy(randomized_svd(A.cpu().numpy(), k, random_state=0)[0]).to(A),)

    exact, gradient = step(_cut, A.double())

    def errors(found: Sequence[Tensor]) -> str:
        basis = _relative(exact @ (exact.T @ found[0].double()), found[0])
        return "; ".join(f"{e:.0e}" for e in (basis, *(_relative(g, gradient) for g in found[1:])))

    ways = [functools.partial(step, svd, A) for svd in (rdf.truncated_svd, _cut, _lowrank)]
    ours, *others = methods = [Method("", way) for way in (*ways, by_sklearn)]
    race(methods, errors, settings)
    ratios = [min(other.times) / min(ours.times) for other in others]
    cells = (f"{ratio:.1f} ({other.outcome})" for ratio, other in zip(ratios, others))
    return ratios[0], [f"{1e3 * min(ours.times):.0f} ({ours.outcome})", *cells]


def weights(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    rows, ratios = [], []
    for A in _weights(settings):
        for k in RANKS:
            ratio, cells = _with_backward(A, k, settings)
            rows.append([f"{len(A)} by {A.shape[1]}", str(k), *cells])
            ratios.append(ratio)
    rows.append(["Geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}", "", ""])
    header = ["Shape", "k", "ms", "`svd`", "`svd_lowrank`", "`randomized_svd`, forward only"]
    print_table("Forward and backward (errors of the subspace; of the gradient)", header, rows)


def _residual(A: Any, U: Any, S: Any, Vh: Any) -> float:
    return float(max(np.linalg.norm(r) for r in (A @ Vh.T - U * S, A.T @ U - Vh.T * S)))


def warm(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    rows = []
    for A in _weights(settings):
        change, atol = torch.randn_like(A), 1e-4 * float(A.norm())
        moved = A + change * (1e-3 * A.norm() / change.norm())

        def check(found: Sequence[Tensor], moved: Tensor = moved, atol: float = atol) -> str:
            residual = _residual(*(t.double().cpu().numpy() for t in (moved, *found)))
            return "" if residual <= atol else " (missed)"

        for k in RANKS:
            options = {"x0": rdf.truncated_svd(A, k), "atol": atol}
            ours = Method("", functools.partial(rdf.truncated_svd, moved, k, **options))
            race([ours, full := Method("", functools.partial(_cut, moved, k))], check, settings)
            cells = (
                f"{1e3 * min(ours.times):.0f}{ours.outcome}",
                f"{min(full.times) / min(ours.times):.1f}",
            )
            rows.append([f"{len(A)} by {A.shape[1]}", str(k), *cells])
    title = "Warm after a 0.1% change, to 1e-4 of the Frobenius norm"
    print_table(title, ["Shape", "k", "ms", "`svd`"], rows)


def documents(count: int, words: int, length: int, seed: int) -> scipy.sparse.csr_array:
    """Counts of words in documents on 150 topics, each with a Zipf law over its own ranking."""
    random = np.random.default_rng(seed)
    topics = np.repeat((150 * random.random(count) ** 2).astype(int), length)
    ranks = (words ** random.random(count * length)).astype(int) - 1
    columns = np.where(random.random(len(ranks)) < 0.3, ranks, (ranks + 397 * topics + 1) % words)
    entries = np.ones(len(ranks)), (np.repeat(np.arange(count), length), columns)
    return scipy.sparse.csr_array(entries, shape=(count, words))


def counts(settings: Settings) -> None:
    rows = []
    for count, words, length, k in [
        (100_000, 30_000, 40, 10),
        (100_000, 30_000, 40, 100),
        (300_000, 50_000, 20, 30),
        (1_000_000, 100_000, 10, 10),
    ]:
        A = documents(settings.size(count), settings.size(words), length, settings.seed)
        first = float(rdf.truncated_svd(A, 1, rtol=1e-3).S)
        atol = 1e-6 * first

        def by(solver: str, A: Any = A, k: int = k) -> Callable[[], Any]:
            # Both take a tolerance relative to each value, and ARPACK squares it.
            tol = 1e-3 if solver == "arpack" else 1e-6
            return lambda: scipy.sparse.linalg.svds(A, k, tol=tol, solver=solver, rng=0)

        def check(found: Any, A: Any = A, atol: float = atol) -> str:
            return "" if _residual(A, *map(np.asarray, found)) <= atol else " (missed)"

        ours = Method("", functools.partial(rdf.truncated_svd, A, k, atol=atol))
        others = [Method("", by("arpack")), Method("", by("propack"))]
        race([ours, *others], check, settings)
        seconds = min(ours.times)
        cells = (f"{min(other.times) / seconds:.2f}{other.outcome}" for other in others)
        rows.append(
            [f"{A.shape[0]:,} by {A.shape[1]:,}", str(k), f"{seconds:.2f}{ours.outcome}", *cells]
        )
    header = ["Shape", "k", "Seconds", "ARPACK", "PROPACK"]
    print_table("Sparse counts, to 1e-6 of the largest value", header, rows)


def functions(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    samples = torch.randn(256, 32, 64, dtype=torch.float32).to(settings.device)
    A, pull = samples @ samples.mT / 64, torch.randn_like(samples[..., :32])

    def by_eigh(A: Tensor, f: Callable[[Tensor], Tensor]) -> Tensor:
        values, vectors = torch.linalg.eigh(A)
        return vectors * f(values)[..., None, :] @ vectors.mT

    def gradient(function: Callable[..., Tensor], A: Tensor) -> Tensor:
        image = function(A := A.detach().requires_grad_(), torch.log)
        return torch.autograd.grad(image, A, (pull + pull.mT).to(A))[0]

    truth = gradient(by_eigh, A.double())
    methods = [
        Method("`matrix_function`", lambda: gradient(rdf.matrix_function, A)),
        Method("`eigh` with autograd", lambda: gradient(by_eigh, A)),
    ]
    compare(
        "The logarithms of 256 matrices of 32 by 32, with backward",
        methods,
        lambda found: against_limits(gradient=(_relative(found, truth), 1e-3)),
        settings,
    )
