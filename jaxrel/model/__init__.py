"""The user's model: g in standard normal space, checked and counted."""
