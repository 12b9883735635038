"""Reliability over time, for any g of the inputs and the time."""
