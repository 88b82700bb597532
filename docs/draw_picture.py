"""Draw the README's picture: ``python -m docs.draw_picture``."""

from pathlib import Path

import matplotlib.pyplot as plt

import mixpyro

if __name__ == "__main__":
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="constrained")
    faithful = mixpyro.fit(mixpyro.datasets.load("faithful"))
    faithful.plot("classification", ax=left)
    left.set_title(f"Old Faithful by EM: {faithful.structure}, K = {faithful.k}")
    galaxy = mixpyro.fit(mixpyro.datasets.load("galaxy"), mixpyro.SharedAxesMixture())
    galaxy.plot("selection", ax=middle)
    middle.set_title("Galaxies: the posterior of K")
    galaxy.plot("density", ax=right)
    right.set_title("Their predictive density, over all K")
    figure.savefig(Path(__file__).with_name("overview.png"), dpi=110)
