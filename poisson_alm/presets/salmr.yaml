# The paper's sALMr: the affine form with no safeguard and a constant penalty.
base: almr
solver: {safeguarded: false, penalty: 4e5, first_steps: 10000}
