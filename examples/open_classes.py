"""
Classes that come one after another
===================================

Teach an LDA head the digits one class at a time, and flag those that it has not met yet.

The features are fixed: one random layer. Each class is shown once and then dropped, and the head
forgets nothing. A digit is flagged if it is farther from every known class than 95% of the known
digits that were set aside.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--quick", action="store_true", help="use 128 features, not 512")
parser.add_argument("--output", type=Path, default=Path("results/open_classes.png"))
options = parser.parse_args()

torch.manual_seed(0)
images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
features = (images.float() / 16 @ torch.randn(64, 128 if options.quick else 512)).relu()
train, aside, test = torch.randperm(len(labels)).tensor_split([1000, 1300])

head, history = rdf.nn.LDAHead(features.shape[1], 2).eval(), []
for digit in range(10):
    if digit == head.num_classes:
        head.add_classes(1)
    rows = train[labels[train] == digit]
    head.partial_fit(features[rows], labels[rows])

    known, distances = labels <= digit, head.mahalanobis(features).amin(1)
    flagged = distances > distances[aside[known[aside]]].quantile(0.95)
    right = head(features).argmax(1) == labels
    old, new = test[known[test]], test[~known[test]]
    history.append(
        [100 * share.float().mean() for share in (right[old], flagged[new], flagged[old])]
    )
    if digit == 4:
        halfway = distances[old], distances[new]

print(f"with five classes, {history[4][1]:.1f}% of the unseen digits are flagged")
print(f"with all ten, the accuracy is {history[9][0]:.1f}%")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(range(1, 11), history, "o-", label=["known, right", "unseen, flagged", "known, flagged"])
left.set(xlabel="classes learnt", ylabel="% of test digits")
left.legend()
right.hist([part.log10() for part in halfway], 30, histtype="step", label=["0 to 4", "5 to 9"])
right.set(xlabel="log₁₀ of the least squared distance", ylabel="digits", title="After five classes")
right.legend()
options.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output, dpi=120)
print(f"saved {options.output}")
