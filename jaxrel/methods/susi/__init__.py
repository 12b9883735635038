"""Subset simulation interpolation, and the methods that share its levels."""
