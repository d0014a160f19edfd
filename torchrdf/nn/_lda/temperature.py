"""Temperature scaling: the factor on the logits that minimises their held-out log-loss.

See Guo, Pleiss, Sun and Weinberger (2017). The state keeps the loss's slope at a grid of factors,
since slopes can be averaged over batches. The factor is where the slope crosses zero.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .samples import nonzero

# The grid: powers of two, from this exponent up.
_LOWEST, GRID = -12, 16
# The most that a sample's error or margin counts, in nats.
_MOST_NATS = 20.0
# A row's logits are counted in bins, by their gap below its largest. The bins are `_FINEST` wide at
# first, and each is 6% wider than the last. The last lies past `_MOST_NATS` at every factor.
_BINS, _FINEST, _WIDENING = 256, 0.004, 0.06
# Labels are smoothed by one pseudo-sample, and at least by this, so that the factor stays finite.
_SMOOTHING = 0.002
# A body learns from a loss that does not vanish, so its labels are smoothed by this.
_TRAINING_SMOOTHING = 0.1
# The variance of the prior on the factor's logarithm, whose centre is 0.
_PRIOR_VARIANCE = 4.0


def slopes_of(likelihoods: Tensor, targets: Tensor, classes: Tensor, unit: Tensor) -> Tensor:
    """`(2, GRID)`: the slopes in the factor's logarithm of the loss, and of label smoothing.

    The factors are in units of `unit`. `targets` `(n, K)` weigh the samples, and classes whose
    weight in `classes` is 0 take no part. With the logits in bins, one small product gives the
    softmax at every factor, so no array is larger than the logits.
    """
    priors, grid = classes / nonzero(classes.sum()), _grid(likelihoods)
    logits = likelihoods.detach() + priors.detach().log()
    gaps = (logits.amax(1, keepdim=True) - logits) * (unit * (_WIDENING / _FINEST))
    bins = (gaps.log1p() / _WIDENING).round().nan_to_num(_BINS).clamp(max=_BINS - 1)
    counts = bins.new_zeros(bins.shape[0], _BINS)
    counts = counts.scatter_add(1, bins.long(), bins.new_ones(()).expand_as(bins))
    centres = _gap_of(torch.arange(_BINS, dtype=bins.dtype, device=bins.device))[:, None] * grid
    # The cap keeps subnormal numbers, which are slow, out of the products.
    odds = centres.clamp(max=2 * _MOST_NATS).neg().exp()
    expected = counts @ (odds * centres) / nonzero(counts @ odds)

    gaps, present = _gap_of(bins), classes.sign()
    weights = targets @ present
    own = ((targets * gaps) @ present / nonzero(weights))[:, None] * grid
    slopes = torch.stack([own - expected, (gaps @ priors)[:, None] * grid - own])
    return weights @ slopes.clamp(-_MOST_NATS, _MOST_NATS)


def fitted_factor(
    slopes: Tensor,
    count: Tensor,
    smoothing_share: Tensor | None = None,
    training: Tensor | None = None,
) -> Tensor:
    """The inverse temperature, for `count` held-out samples.

    Labels are smoothed by `smoothing_share` times the usual amount, and by `training` times the
    amount for a body in training.
    """
    retry = (count + 2).reciprocal()
    smoothing = retry.clamp(min=_SMOOTHING)
    if smoothing_share is not None:
        smoothing = smoothing * smoothing_share
    if training is not None:
        smoothing = smoothing.add(training, alpha=_TRAINING_SMOOTHING)
    total = torch.addcmul(slopes[0], slopes[1], smoothing)
    octaves = torch.arange(_LOWEST, _LOWEST + GRID, dtype=total.dtype, device=total.device)
    total = torch.addcmul(total, octaves, retry, value=math.log(2) / _PRIOR_VARIANCE)
    falling, rising = (-total[:-1]).relu(), total[1:].relu()
    return ((falling / (falling + rising)).nansum() + _LOWEST).exp2()


def _gap_of(bins: Tensor) -> Tensor:
    return (bins * _WIDENING).expm1() * (_FINEST / _WIDENING)


def _grid(like: Tensor) -> Tensor:
    return torch.logspace(
        _LOWEST, _LOWEST + GRID - 1, GRID, 2, dtype=like.dtype, device=like.device
    )
