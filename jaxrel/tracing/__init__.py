"""Knowing a user's function by what it computes."""
