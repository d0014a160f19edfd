"""Detect exact copies of earlier rows with a Bloom filter, so that they count only once."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._linalg.dense import sums_by
from .samples import Rows, Samples, nonzero

# A row's key marks one place in a Bloom filter for each of these primes.
FILTER_SIZE = 2**16
_PRIMES = 65521, 65519, 65497, 65479
_MODULUS = 2**31 - 1


def novelty_of(samples: Samples, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A batch's effective size without copies, how new each row is, and the filter after it."""
    keys = _keys(samples.features)
    merged = sums_by(torch.searchsorted(keys.sort().values, keys), samples.shares, keys.shape[0])
    places = torch.stack([keys % prime for prime in _PRIMES])
    # A filter that fills up takes new rows for old ones at this rate, and in the end knows nothing.
    mistaken = (seen.count_nonzero().to(merged.dtype) / FILTER_SIZE) ** len(_PRIMES)
    novelty = torch.where(seen[places].all(0).bool(), mistaken, 1.0)[:, None]
    # No prime reaches the last place, so rows that are left out can mark it.
    places = places.masked_fill(samples.weights[:, 0] == 0, FILTER_SIZE - 1)
    marked = seen.index_fill(0, places.flatten(), 1)
    if samples.rows.pooled:
        marked = (samples.pool(marked.int()) > 0).to(seen.dtype)
    return effective_size(samples, merged), novelty, marked


def distinct(samples: Samples, most: int) -> Samples:
    """Up to `most` rows, evenly drawn, each with the weights and labels of all its copies."""
    rows = samples.rows
    kept = (samples.weights[:, 0] > 0).nonzero()[:, 0]
    keys = _keys(rows.features)[kept]
    if len(kept) > most:
        # Multiples of the golden ratio fall in step with no cycle of labels.
        steps = torch.arange(most, device=keys.device, dtype=torch.float64) * (5**0.5 - 1) / 2
        drawn = torch.isin(keys, keys[(steps.frac() * len(keys)).long()])
        kept, keys = kept[drawn], keys[drawn]
    # In the order of their first copies, which does not depend on the hash.
    ordered, order = keys.sort(stable=True)
    unique, groups = order[torch.searchsorted(ordered, keys)].unique(return_inverse=True)
    copies = Samples(
        Rows(rows.features[kept], rows.labels[kept], samples.weights[kept], rows.classes)
    )
    table = sums_by(groups, copies.memberships, len(unique))
    weights = table.sum(1, keepdim=True)
    features = sums_by(groups, copies.features * (copies.weights / weights[groups]), len(unique))
    return Samples(Rows(features, table / weights, weights, *rows[3:]))


def effective_size(samples: Samples, shares: Tensor) -> Tensor:
    """By Kish's formula."""
    return nonzero(samples.pool(shares.square().sum())).reciprocal()


def _keys(features: Tensor) -> Tensor:
    """A random linear hash of each row's bits. Its sums stay within 63 bits."""
    pieces = features.detach().contiguous().flatten().view(torch.int16)
    width = features.shape[1] * features.dtype.itemsize // 2
    factors = torch.arange(2**20, 2**20 + width, device=features.device)
    for _ in range(2):
        factors = factors.square() % _MODULUS
    return (pieces.view(features.shape[0], width) * factors).sum(1)
