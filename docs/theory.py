"""Draws theory.png."""

from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

CORNERS = np.array([(0, 0), (1, 0), (0.5, 0.87)])
CENTRE = CORNERS.mean(axis=0)


def q_of_product(weights: np.ndarray) -> np.ndarray:
    """Q(lambda_0 lambda_1) for the cubic, at barycentric points (point, vertex)."""
    subcell, mu = weights.argmin(axis=1), 3 * weights.min(axis=1)
    # On subcell j, lambda_i is mu_i + mu_j / 3, with no mu_i for i = j.
    first, second = (np.where(subcell == i, 0, weights[:, i] - mu / 3) for i in (0, 1))
    return first * second * mu + (first + second) * mu**2 / 6 + mu**3 / 27


figure = Figure(figsize=(10.5, 3.3), layout="constrained")
split, dofs, image = figure.subplots(1, 3)
titles = "The split", "Values, gradients and normal slopes", r"$Q(\lambda_0 \lambda_1)$"
for axes, title in zip((split, dofs, image), titles, strict=True):
    for ends in combinations([*CORNERS, CENTRE], 2):
        axes.plot(*np.transpose(ends), color="black", linewidth=1)
    axes.set(title=title, aspect="equal", xlim=(-0.15, 1.15), ylim=(-0.18, 1.02))
    axes.axis("off")
for j, corner in enumerate(CORNERS):
    middle = (3 * CENTRE - corner) / 2
    split.text(*(corner + 0.15 * (corner - CENTRE)), f"$v_{j}$", ha="center", va="center")
    label, angle = (middle + CENTRE) / 2, (-60, 60, 0)[j]
    split.text(*label, f"subcell {j}", ha="center", va="center", size=8, rotation=angle)
    dofs.plot(*corner, "o", color="C0")
    dofs.plot(*corner, "o", color="C0", markersize=16, fillstyle="none")
    normal = 0.3 * (middle - CENTRE)  # whose sign the edge decides, not the cell
    dofs.plot(*np.transpose([middle - normal, middle + normal]), color="C1", linewidth=2)
weights = np.array([(i, j, 90 - i - j) for i in range(91) for j in range(91 - i)]) / 90
figure.colorbar(image.tricontourf(*(weights @ CORNERS).T, q_of_product(weights), 15), shrink=0.8)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
