"""The principal subspace of samples as a layer."""

from __future__ import annotations

from collections import deque
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import require_device, to_tensor
from .._base.modes import detached, eager, full_precision, in_backward, is_exporting, no_autograd
from .._base.solution import Resume, Solution, Status
from .._eigen.frame_kernels import blank_frame, frame_outputs
from .._eigen.pca import sample_subspace
from .._graph.custom_op import needs_operator, through_operator
from .._graph.kernel import Kernel, Named
from .._graph.results import REPORT, blank_like, solution_from
from .._options import Options
from ._layer import SolvingLayer
from ._passes import REMEMBERED_PASSES, Pass, fingerprint_of, first_read, repeated_pass, same_input

# Layers that were pickled with format 1 hold their passes under this name.
_Pass = Pass


class PrincipalSubspace(SolvingLayer):
    """An orthonormal basis for the leading principal components of its input.

    The basis is the one nearest to the buffer `reference`, so it neither flips nor jumps when
    eigenvalues cross. The first pass in training sets that buffer from the principal components.
    Unbatched input then moves it along; a batch shares it, and leaves it fixed. Each solve starts
    there, so with `max_steps=1, on_failure="ignore"` it tracks a subspace at one step a pass.

    Args:
        rank: the number of columns.
        center: whether to subtract the samples' mean.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".

    Attributes:
        reference: `(m, rank)`, a buffer; `(0, rank)` before the first pass in training.

    Raises:
        ValueError: if `rank` is below 1.
        TypeError: if an option is unknown.

    Example:
        >>> layer = rdf.nn.PrincipalSubspace(1)
        >>> layer(torch.tensor([[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]])).T
        tensor([[0.6000, 0.8000]])
        >>> layer.last_solution.converged
        tensor(True)
    """

    reference: Tensor
    # What the solve that set the reference has left for the next. It only saves time.
    _resume: tuple[Tensor, Resume | Tensor | None] | None = None

    def __init__(self, rank: int, *, center: bool = True, **options: Any) -> None:
        super().__init__(options)
        self.rank, self.center = (
            validation.integer(rank, "rank", 1),
            validation.flag(center, "center"),
        )
        self.register_buffer("reference", torch.zeros(0, self.rank))
        self._passes: deque[Pass] = deque(maxlen=REMEMBERED_PASSES)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, center={self.center}"

    def reset_running_stats(self) -> None:
        """Forget the reference, so that the next input may have any number of features.

        Example:
            >>> layer = rdf.nn.PrincipalSubspace(1)
            >>> basis = layer(torch.eye(2))
            >>> layer.reset_running_stats()
            >>> layer.reference.shape
            torch.Size([0, 1])
        """
        self.reference = self.reference.new_zeros(0, self.rank)

    def forward(self, samples: Any) -> Tensor:
        """From `samples` `(..., n, m)` to the basis `(..., m, rank)`.

        Raises:
            ValueError: if `samples` is not finite, or m is below `rank` or not that of `reference`.

        Warns:
            ConvergenceWarning: if the solve fails; or if a gradient is wanted and the last
                component's variance ties with the next one's.
        """
        found = self._in_graph(samples) if needs_operator(samples) else None
        return self._eagerly(samples) if found is None else found

    @partial(eager, name="PrincipalSubspace")
    def _eagerly(self, samples: Any) -> Tensor:
        with full_precision():
            samples = _checked(samples, self.rank, self.reference if len(self.reference) else None)
            with no_autograd():
                fingerprint = fingerprint_of(detached(samples))
                reference, resume = start = self._start_for(fingerprint)
            solution = sample_subspace(
                samples, self.rank, self.center, reference, self._options, resume
            )
            if reference is None and self.training and samples.ndim > 2 and samples.numel():
                # The first pass must already agree with those that follow.
                first = solution.x.flatten(0, -3)[0]
                solution = sample_subspace(samples, self.rank, self.center, first, self._options)
        self._remember(solution)
        with no_autograd():
            follows = reference is None or (samples.ndim == 2 and bool(_is_on_its_way(solution)))
            leading = detached(solution.x).reshape(-1, *solution.x.shape[-2:])[:1].clone()
        if self._learning() and follows and len(leading):
            self.reference = leading[0]
            self._resume = (self.reference.clone(), solution._resume) if samples.ndim == 2 else None
        if not in_backward():
            self._passes.append(Pass(fingerprint, start, self.reference))
        return solution.x

    def _in_graph(self, samples: Any) -> Tensor | None:
        """The same steps with no read of a value, and so with no replay for a checkpoint."""
        if not isinstance(samples, Tensor) or self._needs_replay():
            return None
        reference, guards = self.reference if len(self.reference) else None, None
        moves = self._learning() and (reference is None or samples.ndim == 2)
        if reference is not None and moves:
            (reference,) = first_read([reference], "PrincipalSubspace")
            if self._resume is not None and self._resume[0].shape == reference.shape:
                left = self._resume[1]
                guards = left.guards if isinstance(left, Resume) else left
        settings = {"rank": self.rank, "center": self.center, **self._options.named()}
        found = through_operator(
            _KERNEL, samples=samples, reference=reference, guards=guards, **settings
        )
        if found is not None and reference is None and self.training and samples.ndim > 2:
            first = found["x"].flatten(0, -3)[0]
            found = through_operator(
                _KERNEL, samples=samples, reference=first, guards=None, **settings
            )
        if found is None:
            return None
        solution = solution_from(found, found["x"])
        self._remember(solution)
        if moves:
            x = found["x"].detach().reshape(-1, *found["x"].shape[-2:])[0]
            self._store(
                "reference",
                x if reference is None else x.where(_is_on_its_way(solution), reference),
            )
            if torch.compiler.is_dynamo_compiling() and not is_exporting() and samples.ndim == 2:
                self._resume = x.clone(), found["guards"]
        return solution.x

    def _start_for(self, fingerprint: Tensor) -> tuple[Tensor | None, Resume | None]:
        if in_backward():
            return repeated_pass(self._passes, fingerprint, "PrincipalSubspace").before
        last = self._passes[-1] if self._passes else None
        if (
            self.training
            and last is not None
            and last.after is self.reference
            and same_input(last.fingerprint, fingerprint)
        ):
            # The same input again gives the same basis, and a checkpoint could not tell the two.
            return last.before
        if not len(self.reference):
            return None, None
        # Loading, moving or averaging may have changed the buffer since.
        owner, resume = self._resume or (None, None)
        unchanged = (
            owner is not None
            and owner.device == self.reference.device
            and owner.equal(self.reference)
        )
        resume = Resume(resume) if isinstance(resume, Tensor) else resume
        return self.reference.to(fingerprint.dtype, copy=True), resume if unchanged else None

    def _leave_all_but(self, device: torch.device) -> None:
        super()._leave_all_but(device)
        if any(past.fingerprint.device != device for past in self._passes):
            self._passes.clear()
        if self._resume is not None and self._resume[0].device != device:
            self._resume = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_passes": deque(maxlen=REMEMBERED_PASSES)})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        stored = state_dict.get(prefix + "reference")
        if stored is not None and stored.shape[1:] == (self.rank,):
            # The buffer takes its shape and dtype from the data, so also from a saved state.
            self.reference = torch.zeros_like(stored, device=self.reference.device)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _is_on_its_way(solution: Solution) -> Tensor:
    return solution.converged | (solution.status == Status.MAX_STEPS.value)


def _checked(given: Any, rank: int, reference: Tensor | None) -> Tensor:
    samples = to_tensor(given, "samples")
    if samples.ndim < 2 or samples.shape[-2] == 0 or samples.shape[-1] < rank:
        raise ValueError(
            f"samples must have shape (..., n, m) with n >= 1 and m >= rank = {rank}; "
            f"got {tuple(samples.shape)}."
        )
    if reference is not None:
        require_device(samples.device, reference.device, "samples")
        if samples.shape[-1] != reference.shape[-2]:
            raise ValueError(
                f"samples has {samples.shape[-1]} features, but the layer has seen "
                f"{reference.shape[-2]}. Call reset_running_stats() to start again."
            )
    validation.require_finite(samples, "samples", 2)
    return samples


@partial(eager, name="PrincipalSubspace")
def _solved(
    samples: Tensor,
    reference: Tensor | None,
    guards: Tensor | None,
    rank: int,
    center: bool,
    **options: Any,
) -> Solution:
    with full_precision():
        samples = _checked(samples, rank, reference)
        reference = None if reference is None else reference.to(samples.dtype)
        resume = None if guards is None else Resume(guards)
        return sample_subspace(samples, rank, center, reference, Options.check(**options), resume)


def _blank(samples: Tensor, rank: int, **_: Any) -> Named:
    return blank_frame(blank_like(samples), samples.shape, rank)


_KERNEL = Kernel(
    "sample_subspace",
    lambda **arguments: frame_outputs(_solved(**arguments)),
    _blank,
    {"samples": 2, "reference": 2, "guards": 2},
    ("x", "values", "guards", *REPORT),
    smooth=("samples", "reference", "x", "values"),
)
