"""Markov chains in standard normal space: proposals, their adaptation, and one level."""
