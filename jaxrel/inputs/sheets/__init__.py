"""Tables as people save them, and the inputs that they describe."""
