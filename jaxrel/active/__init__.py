"""What the surrogate methods share: the budget, the design, sampling in Python, and the result."""
