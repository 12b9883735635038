"""Draws the README's picture: `python examples/readme_picture.py docs/overview.png`."""

import sys

import jax
import matplotlib.pyplot as plt

import jaxrel as rel

key = jax.random.key(0)
figure, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4.2), layout="constrained")

four_branch = rel.problems.get("four_branch", threshold=-1.0).problem
rel.plot.levels(key, four_branch, n_samples=10_000, ax=left)
left.set_title("Subset simulation reaches four failure regions")

slab = rel.susi(key, rel.problems.get("slab").problem, variable="t", bounds=(0, 50))
rel.plot.conditional(slab, label="year", ax=right)
right.set_title("One SuSI run: a corroding slab in every year")

figure.savefig(sys.argv[1], dpi=90, bbox_inches="tight")
