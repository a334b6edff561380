"""The trained estimate of a sharp image: fits to the counts, which a recurrent network weighs."""
