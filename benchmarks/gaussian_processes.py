"""GPSS and active Kriging: their papers' figures, our presets and our defaults."""

from paper_tables import Row, as_published, compare

ROWS = [
    Row(
        "gpss",
        "four_branch_uniform",
        {},
        20,
        "60 calls; +3%",
        as_published(variance_floor=1e-4),
        {},
    ),
    Row("gpss", "gaussian_mixture", {}, 20, "64 calls; −1%", as_published(), {}),
    Row("gpss", "wing_weight", {}, 20, "168 calls; 11%", as_published(n_samples=5000), {}),
    Row("active_kriging", "four_branch", {"k": 6}, 20, "126 calls; −1%", None, {}),
]

if __name__ == "__main__":
    compare(ROWS, __doc__)
