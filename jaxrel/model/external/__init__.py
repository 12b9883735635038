"""Solvers outside Python: programs that are run here, and those that the user runs elsewhere."""
