"""SIS, SSIS, ASSIS and SSER: their papers' figures, our presets and our defaults."""

from paper_tables import Row, as_published, compare

# Table 1 of the ASSIS paper, which gives its figures for these as a plot only.
TABLE_1 = [
    ("hat", {}),
    ("cantilever", {}),
    ("four_branch_rare", {}),
    ("borehole", {}),
    ("truss", {"max_deflection": 0.12}),
    ("truss", {"max_deflection": 0.18}),
    ("quadratic", {"d": 10}),
    ("quadratic", {"d": 100}),
]
# `sis` has no preset. The paper's densities are those without the shift.
SIS = {"n_samples": 2000, "burn_in": 5}
# The paper has four clusters here. Its rule for a level needs more calls than our default budget.
ASSIS = {"four_branch_rare": {"batch_size": 4, "max_calls": 4000}}
# The paper has 1e5 samples a level here, and 1e4 in its study of the parameters.
PLATE = as_published(n_initial=900, n_per_level=100)


def sser_row(problem: str, parameters: dict, n_runs: int, paper: str, **published) -> Row:
    return Row("sser", problem, parameters, n_runs, paper, as_published(**published), {})


ROWS = [
    *(Row("sis", *each, 400, "", SIS | {"shift": False}, SIS) for each in TABLE_1),
    *(
        Row("sis", *each, 400, "", None, SIS | {"proposal": "mixture"}, "mixture")
        for each in TABLE_1[:3]
    ),
    *(Row("ssis", *each, 20, "", as_published(), {}) for each in TABLE_1),
    *(
        Row("assis", *each, 20, "", as_published(**ASSIS.get(each[0], {})), {})
        for each in TABLE_1[:-1]
    ),
    # Two runs of the preset were still in their first level after ten minutes and 1000 calls.
    Row("assis", *TABLE_1[-1], 20, "", None, {}),
    # Strongly nonlinear, and unlike the quadratic with no few directions to find. It is not the
    # paper's, and one run of the preset had not ended after a quarter of an hour.
    Row("assis", "exponential_convex", {"d": 100}, 20, "", None, {}),
    Row("ssis", "plate", {}, 20, "1300 calls; −5.8%, 0.061", PLATE, {}),
    Row("assis", "plate", {}, 20, "1318 calls; −3.0%, 0.036", PLATE, {}),
    # The SSER paper's errors are those of the pf in its Table 1, against its own references.
    sser_row("four_branch", {}, 40, "270 calls; −0.4%", n_per_domain=15, max_degree=2),
    sser_row("piecewise_linear", {}, 30, "480 calls; −1.3%", n_per_domain=40, max_degree=6),
    sser_row("frame", {}, 30, "480 calls; 0%", n_per_domain=40),
    # With no budget, one run of the default took 3400 calls and nine minutes.
    Row(
        "sser",
        "plate",
        {"sser": True, "max_stress": 320},
        20,
        "1400 calls; −13%",
        as_published(n_per_domain=100, max_interaction=1, n_replications=100),
        {"max_calls": 1400},
    ),
    sser_row("quadratic", {"d": 100}, 20, ""),
]

if __name__ == "__main__":
    compare(ROWS, __doc__)
