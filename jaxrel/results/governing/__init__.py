"""What governs failure: design points, α factors and Sobol indices, from a run's failures.

They are worked out on the host when first asked for, so a run pays nothing for them.
"""
