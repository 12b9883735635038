"""Subset simulation on local approximations of g."""
