"""The working-set method: a loss and a subproblem solver for `ALMTrainer` that prove the answer."""
