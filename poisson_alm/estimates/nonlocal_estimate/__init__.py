"""Groups of similar patches: the `untrained` estimate, and passes that the trained one uses."""
