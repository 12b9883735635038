"""Derivatives of pf, from the samples that a run leaves near the limit state."""
