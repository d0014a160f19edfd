"""Temperature scaling: the factor on the logits that minimises their held-out log-loss.

The state keeps the loss's slope at a grid of factors, since slopes can be averaged over batches.
The factor is where the slope crosses zero.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .samples import nonzero

# The grid: powers of two, from this exponent up.
_LOWEST, GRID = -12, 16
# The most that a sample's error or margin counts, in nats.
_MOST_NATS = 20.0
# Labels are smoothed by one pseudo-sample, and at least by this, so that the factor stays finite.
_SMOOTHING = 0.002
# A body learns from a loss that does not vanish, so its labels are smoothed by this.
_TRAINING_SMOOTHING = 0.1
# The variance of the prior on the factor's logarithm, whose centre is the plain posteriors.
_PRIOR_VARIANCE = 4.0


def slopes_of(likelihoods: Tensor, targets: Tensor, classes: Tensor) -> Tensor:
    """`(2, GRID)`: the slopes in the factor's logarithm of the loss, and of label smoothing.

    `targets` `(n, K)` weigh the samples. Classes whose weight in `classes` is 0 take no part.
    """
    absent, priors = classes.logical_not(), classes / nonzero(classes.sum())
    logits, targets = likelihoods + (priors + absent).log(), targets.masked_fill(absent, 0)
    weights = targets.sum(1)
    # Classes come first, since a softmax along a short last dimension is slow.
    logits = logits.mT - (targets * logits).sum(1) / nonzero(weights)
    scaled = logits[:, None] * _grid(logits)[:, None]
    errors = (scaled.masked_fill(absent[:, None, None], -1e30).softmax(0) * scaled).sum(0)
    margins = (-priors @ scaled.flatten(1)).view_as(errors)
    return torch.stack([errors, margins]).clamp(-_MOST_NATS, _MOST_NATS) @ weights


def fitted_factor(slopes: Tensor, count: Tensor, training: Tensor | None = None) -> Tensor:
    """For `count` samples. Where `training` is 1, it is the factor for training a body."""
    doubt = (count + 2).reciprocal()
    smoothing = doubt.clamp(min=_SMOOTHING)
    if training is not None:
        smoothing = smoothing.add(training, alpha=_TRAINING_SMOOTHING)
    total = torch.addcmul(slopes[0], slopes[1], smoothing)
    total = torch.addcmul(total, _grid(slopes).log(), doubt, value=1 / _PRIOR_VARIANCE)
    falling, rising = (-total[:-1]).relu(), total[1:].relu()
    return ((falling / nonzero(falling + rising)).sum() + _LOWEST).exp2()


def _grid(like: Tensor) -> Tensor:
    return torch.logspace(
        _LOWEST, _LOWEST + GRID - 1, GRID, 2, dtype=like.dtype, device=like.device
    )
