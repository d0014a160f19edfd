"""Huber's weights, which bound the influence of a row that lies far from all others."""

from __future__ import annotations

import torch
from torch import Tensor

from .samples import nonzero
from .statistics import inverse_spread

# A row counts in full up to a radius: its mean distance from the centre, in each feature's
# spread. That is about 1, and varies less the more features there are.
_RADIUS, _RADIUS_BY_CHANCE = 4.0, 6.0
# The spread of this many samples may be half the true one by chance.
_FEW = 10
# The share of a batch that may be outliers.
_TRIMMED = 0.1


def trust(features: Tensor, counted: Tensor, moments: Tensor, count: Tensor) -> Tensor | None:
    """Huber's weights `(n, 1)`, squared for a row that is also far outside its batch's bulk.

    They are rounded to powers of two, and so have no derivative. The past gives the centre and
    the spread. None stands for all ones.
    """
    limit, radii = _limit(features), _radii(features, moments[0], moments[1], count)
    if features.shape[0] == 0 or radii.amax() <= limit:
        return None
    return _weights(radii, counted, limit)


def first_trust(features: Tensor, counted: Tensor, moments: Tensor, count: Tensor) -> Tensor | None:
    """`trust` where there may be no past, so that the bulk must stand in. It reads no value."""
    if features.shape[0] == 0:
        return None
    limit, own = _limit(features), _radii_among(features, counted)
    own = _radii_among(features, counted & (own <= _edge_of_bulk(own, counted)))
    # Against the bulk alone, any row with a rare feature lies far out. Reweighting, as for
    # other robust estimators, gives the spread that a stream would have for its past.
    weights = _weights(own, counted, limit) * counted
    shares = weights / nonzero(weights.sum())
    center = (shares * features).sum(0)
    variance = (shares * (features - center).square()).sum(0)
    by_past = _radii(features, moments[0], moments[1], count)
    radii = torch.where(count > 0, by_past, _radii(features, center, variance, weights.sum()))
    return _weights(radii, counted, limit)


def _limit(features: Tensor) -> float:
    limit: float = _RADIUS + _RADIUS_BY_CHANCE / features.shape[1] ** 0.5
    return limit


def _weights(radii: Tensor, counted: Tensor, limit: float) -> Tensor:
    beyond = torch.cat([radii, radii / _edge_of_bulk(radii, counted).clamp(min=1)], 1) / limit
    halvings = beyond.clamp(min=1).log2().sum(1, keepdim=True).mul(2).floor()
    return torch.exp2(-halvings.clamp(max=100))


def _radii(features: Tensor, center: Tensor, variance: Tensor, count: Tensor) -> Tensor:
    scale = inverse_spread(center, variance)
    share = count / (nonzero(scale.sign().sum()) * (count + _FEW))
    return (features - center).abs() @ (scale * share)[:, None]


def _radii_among(features: Tensor, chosen: Tensor) -> Tensor:
    count = chosen.sum(dtype=features.dtype)
    shares = chosen / nonzero(count)
    center = (shares * features).sum(0)
    return _radii(features, center, (shares * (features - center).abs()).sum(0).square(), count)


def _edge_of_bulk(radii: Tensor, counted: Tensor) -> Tensor:
    outside = ((counted.sum(0) - 2).clamp(min=0) * _TRIMMED).ceil().long()
    return (radii * counted).sort(0, descending=True).values.index_select(0, outside)
