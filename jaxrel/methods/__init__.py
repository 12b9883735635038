"""The estimators, one to a file or folder, and the loop that drives them."""
