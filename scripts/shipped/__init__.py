"""The data and losses that train the shipped weights. The `train_*.py` scripts use them."""
