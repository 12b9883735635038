"""System FORM: a design point for each cut set, and the probability of their union."""
