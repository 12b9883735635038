"""What methods return: estimates, their status and their intervals."""
