"""A result as one HTML page, for a reviewer."""
