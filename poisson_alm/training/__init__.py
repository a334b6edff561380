"""Training the estimate: the shipped weights on simulations, and a user's on their own counts."""
