"""The principal subspace of samples as a layer."""

from __future__ import annotations

from collections import deque
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.convert import require_device, to_tensor
from .._base.modes import eager, full_precision, in_backward, plain, untracked
from .._base.solution import Resume, Status
from .._problems.pca import sample_subspace
from ._layer import SolvingLayer
from ._passes import REMEMBERED_PASSES, Pass, fingerprint_of, repeated_pass, same_input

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
    _resume: tuple[Tensor, Resume | None] | None = None

    def __init__(self, rank: int, *, center: bool = True, **options: Any) -> None:
        super().__init__(options)
        self.rank, self.center = checks.integer(rank, "rank", 1), checks.flag(center, "center")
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

    @eager
    def forward(self, samples: Any) -> Tensor:
        """From `samples` `(..., n, m)` to the basis `(..., m, rank)`.

        Raises:
            ValueError: if `samples` is not finite, or m is below `rank` or not that of `reference`.

        Warns:
            ConvergenceWarning: if the solve fails; or if a gradient is wanted and the last
                component's variance ties with the next one's.
        """
        with full_precision():
            samples = self._checked(samples)
            with untracked():
                fingerprint = fingerprint_of(plain(samples))
                reference, resume = start = self._start_for(fingerprint)
            solution = sample_subspace(
                samples, self.rank, self.center, reference, self._options, resume
            )
            if reference is None and self.training and samples.ndim > 2 and samples.numel():
                # The first pass must already agree with those that follow.
                first = solution.x.flatten(0, -3)[0]
                solution = sample_subspace(samples, self.rank, self.center, first, self._options)
        self._remember(solution)
        with untracked():
            on_its_way = solution.converged | (solution.status == Status.MAX_STEPS)
            follows = reference is None or (samples.ndim == 2 and bool(on_its_way))
            leading = plain(solution.x).reshape(-1, *solution.x.shape[-2:])[:1].clone()
        if self._learning() and follows and len(leading):
            self.reference = leading[0]
            self._resume = (self.reference.clone(), solution._resume) if samples.ndim == 2 else None
        if not in_backward():
            self._passes.append(Pass(fingerprint, start, self.reference))
        return solution.x

    def _checked(self, given: Any) -> Tensor:
        samples = to_tensor(given, "samples")
        if samples.ndim < 2 or samples.shape[-2] == 0 or samples.shape[-1] < self.rank:
            raise ValueError(
                f"samples must have shape (..., n, m) with n >= 1 and m >= rank = {self.rank}; "
                f"got {tuple(samples.shape)}."
            )
        if len(self.reference):
            require_device(samples.device, self.reference.device, "samples")
            if samples.shape[-1] != len(self.reference):
                raise ValueError(
                    f"samples has {samples.shape[-1]} features, but the layer has seen "
                    f"{len(self.reference)}. Call reset_running_stats() to start again."
                )
        checks.require_finite(samples, "samples", 2)
        return samples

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
