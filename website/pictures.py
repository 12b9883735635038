"""Draws the manual's pictures that no example draws.

python website/pictures.py [NAME ...]

The picture of the report needs Chromium.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats

import jaxrel as rel
from page_examples import ROOT, examples_in, printed_by

FOLDER = ROOT / "docs" / "pictures"
KEY = jax.random.key(0)
PLANE = rel.Normal(0.0, 1.0, shape=2)


def curved(u):
    along, across = (4 * u[0] + 3 * u[1]) / 5, (4 * u[1] - 3 * u[0]) / 5
    return 3 - along + 0.12 * across**2


def two_regions(u):
    return jnp.minimum(curved(u), 3.2 + u[0] + 0.08 * (u[1] - 1) ** 2)


def new_axes(width=5.4, height=4.4, n_panels=1):
    return plt.subplots(1, n_panels, figsize=(width, height), layout="constrained")[1]


def draw_plane(ax, g, low=-3.0, high=5.5):
    """Standard normal space, with the failure domain shaded."""
    grid = np.stack(np.meshgrid(*2 * [np.linspace(low, high, 300)]))
    values = np.asarray(jax.vmap(g)(grid.reshape(2, -1).T)).reshape(grid.shape[1:])
    ax.contourf(*grid, values, [-np.inf, 0], colors="#f6d9d5")
    ax.contour(*grid, values, [0], colors="C3", linewidths=1.2)
    ax.set(xlabel="$u_1$", ylabel="$u_2$", aspect="equal", xlim=(low, high), ylim=(low, high))
    return ax


def overview():
    left, right = new_axes(11.5, 4.2, n_panels=2)
    four_branch = rel.problems.get("four_branch", threshold=-1.0).problem
    rel.plot.levels(KEY, four_branch, n_samples=10_000, ax=left)
    left.set_title("Subset simulation reaches four failure regions")
    slab = rel.susi(KEY, rel.problems.get("slab").problem, variable="t", bounds=(0, 50))
    rel.plot.conditional(slab, label="year", ax=right)
    right.set_title("One SuSI run: a corroding slab in every year")


def subset_levels():
    problem = rel.Problem(lambda u: curved(u) + 0.7, PLANE)
    rel.plot.levels(KEY, problem, n_samples=10_000, ax=new_axes(6.4))


def importance():
    points = []

    def recorded(u):
        points.append(u)
        return np.asarray(two_regions(u.T))

    start = rel.form(rel.Problem(two_regions, PLANE))
    problem = rel.Problem(rel.BlackBox(recorded, vectorized=True), PLANE)
    rel.importance_sampling(KEY, problem, start=start, n_refinements=0, n_samples=2000)
    ax = draw_plane(new_axes(), two_regions, -6, 6)
    ax.scatter(*np.concatenate(points)[-2000:].T, s=3, color="C0", alpha=0.5, label="samples")
    design_points = np.array([region.normal_point for region in start.regions])
    ax.scatter(*design_points.T, marker="*", s=130, color="k", label="design points")
    ax.legend(loc="lower right")


def form():
    point = np.asarray(rel.form(rel.Problem(curved, PLANE)).design_point)
    ax = draw_plane(new_axes(), curved, -2, 5)
    for radius in (1, 2, 3):
        ax.add_patch(plt.Circle((0, 0), radius, fill=False, color="0.8"))
    ax.axline(point, point + np.array([-point[1], point[0]]), color="C0", linestyle="--")
    ax.annotate("", point, (0, 0), arrowprops={"arrowstyle": "->", "shrinkA": 0})
    ax.plot(*point, "k*", markersize=12)
    ax.text(*(point / 2 + np.array([-0.3, 0.2])), "β", size=14)
    ax.text(*(point + 0.2), "design point")
    ax.text(2.9, 3.9, "failure, g ≤ 0", color="C3")
    ax.text(2.5, -1.5, "FORM's tangent", color="C0")


def lines():
    direction, across = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
    ax = draw_plane(new_axes(), curved)
    for offset in np.random.default_rng(3).normal(size=9):
        foot = offset * across
        distance = optimize.brentq(lambda c, foot=foot: curved(foot + c * direction), 0, 10)
        ends = np.array([foot, foot + distance * direction])
        ax.plot(*ends.T, color="C0", linewidth=0.8)
        ax.scatter(*ends.T, color=["C0", "k"], s=14, zorder=3)
    ax.axline((0, 0), across, color="0.6", linewidth=0.8)
    ax.annotate("", (-0.4, 4.6), (-2.0, 3.4), arrowprops={"arrowstyle": "->"})
    ax.text(-2.7, 4.9, "important direction")


def sis():
    """Exact samples of three of the densities that the method passes through."""
    random = np.random.default_rng(0)
    points = 2.5 * random.normal(size=(400_000, 2))
    log_ratios = -np.sum(points**2, axis=1) / 2 * (1 - 1 / 2.5**2)
    for ax, width in zip(new_axes(10.5, 3.6, n_panels=3), (3.0, 0.9, 0.15), strict=True):
        weights = np.exp(log_ratios) * stats.norm.cdf(-curved(points.T) / width)
        chosen = random.choice(len(points), 500, p=weights / weights.sum())
        draw_plane(ax, curved).scatter(*points[chosen].T, s=4, alpha=0.6)
        ax.set_title(f"σ = {width}")


def susi():
    slab = rel.susi(KEY, rel.problems.get("slab").problem, variable="t", bounds=(0, 50))
    rel.plot.conditional(slab, label="year", ax=new_axes(6.4, 4))


def active_learning():
    problem = rel.problems.get("four_branch").problem
    result = rel.active_learning(KEY, problem, n_initial=12)
    ax = draw_plane(new_axes(), lambda u: problem.g(problem.from_normal(u)), -6, 6)
    points = np.asarray(result.design[0]["x"])
    ax.scatter(*points[:12].T, marker="s", s=22, color="C0", label="first design")
    ax.scatter(*points[12:].T, s=16, color="k", label="later calls")
    ax.legend(loc="lower right")


def sser():
    result = rel.sser(KEY, rel.problems.get("four_branch").problem)
    rel.plot.partition(result, ax=new_axes(6.2))


def lifetime():
    strength = rel.Problem(lambda R: R, rel.LogNormal(mean=5.0, cov=0.1))
    load = rel.Gumbel(mean=2.0, std=0.3)
    life = rel.lifetime(
        rel.parameter_state(KEY, strength, demand=load),
        n_periods=50,
        demand=load,
        deterioration=lambda year: 1 - 0.0001 * year**2,
    )
    rel.plot.beta_over_time(life, ax=new_axes(6.4, 4))


def failure_samples():
    inputs = {
        "fy": rel.LogNormal(mean=400.0, cov=0.07),
        "W": rel.Normal(1.0, cov=0.05),
        "M": rel.Gumbel(mean=180.0, cov=0.15),
    }
    problem = rel.Problem(lambda fy, W, M: fy * W - M, inputs)
    axes = list(new_axes(10.5, 3, n_panels=3))
    rel.plot.failure_samples(rel.estimate(KEY, problem), problem, ax=axes)


def tutorial_beam():
    ax = new_axes(7.5, 2.2)
    ax.add_patch(plt.Rectangle((0, 0), 6, 0.5, facecolor="0.88", edgecolor="k"))
    for x in np.linspace(0, 6, 19):
        ax.annotate("", (x, 0.5), (x, 1.0), arrowprops={"arrowstyle": "->", "color": "C0"})
    ax.text(3, 1.1, "G + Q", color="C0", ha="center")
    ax.plot([0.1, 5.9], [-0.13, -0.13], "k^", markersize=14)
    ax.plot([3, 3.03, 2.98, 3.01], [0, 0.13, 0.25, 0.38], "C3")
    ax.plot([0.3, 0.5, 0.58, 0.85], [0, 0.15, 0.28, 0.45], "C3")
    ax.text(3, -0.25, "bending", color="C3", ha="center")
    ax.text(0.65, -0.25, "shear", color="C3", ha="center")
    ax.annotate("", (0.1, -0.5), (5.9, -0.5), arrowprops={"arrowstyle": "<->"})
    ax.text(3, -0.75, "L = 6 m", ha="center")
    ax.set(xlim=(-0.2, 6.2), ylim=(-0.85, 1.35), aspect="equal")
    ax.axis("off")


def tutorial_report():
    (tutorial,) = examples_in((ROOT / "docs" / "tutorial.md").read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed_by(tutorial)
        plt.close("all")
        options = ["--headless", "--hide-scrollbars", "--window-size=900,900"]
        if os.geteuid() == 0:  # Chromium has no sandbox for root.
            options.append("--no-sandbox")
        screenshot = f"--screenshot={FOLDER / 'tutorial-report.png'}"
        page = Path("beam.html").resolve().as_uri()
        subprocess.run(["chromium", *options, screenshot, page], check=True, capture_output=True)


PICTURES = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        *(overview, subset_levels, importance, form, lines, sis, susi, active_learning, sser),
        *(lifetime, failure_samples, tutorial_beam, tutorial_report),
    )
}

if __name__ == "__main__":
    plt.switch_backend("agg")
    for name in sys.argv[1:] or PICTURES:
        print(name, flush=True)
        PICTURES[name]()
        if plt.get_fignums():
            plt.savefig(FOLDER / f"{name}.png", dpi=90, bbox_inches="tight")
        plt.close("all")
