"""Sentence embeddings with labels: SciPy's own summaries of its functions, by subpackage."""

from __future__ import annotations

import functools
import importlib
import inspect

import torch
from torch import Tensor

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
SUBPACKAGES = [
    *("stats", "special", "linalg", "signal", "optimize"),
    *("interpolate", "ndimage", "sparse", "fft", "integrate"),
]


def _summaries() -> dict[str, int]:
    """The first paragraph of each public docstring. A text that recurs counts once."""
    found: dict[str, int] = {}
    for label, name in enumerate(SUBPACKAGES):
        module = importlib.import_module(f"scipy.{name}")
        for member in module.__all__:
            item = getattr(module, member)
            paragraphs = (inspect.getdoc(item) or "").split("\n\n")
            # A ufunc's docstring opens with its signature.
            prose = [text for text in paragraphs if text and not text.startswith(f"{member}(")]
            if callable(item) and prose:
                found.setdefault(" ".join(prose[0].split()), label)
    return found


@functools.cache
def embedded_sentences() -> tuple[Tensor, Tensor]:
    """Mean-pooled and normalised, of width 384. The model comes from the Hugging Face hub."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    summaries, parts = _summaries(), []
    texts = list(summaries)
    for first in range(0, len(texts), 64):
        batch = texts[first : first + 64]
        tokens = tokenizer(batch, padding=True, truncation=True, return_tensors="pt")
        with torch.no_grad():
            hidden = model(**tokens).last_hidden_state
        parts.append((hidden * tokens["attention_mask"][..., None]).sum(1))
    return torch.nn.functional.normalize(torch.cat(parts)), torch.tensor(list(summaries.values()))
