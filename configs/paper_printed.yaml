# ALMr with every value as the paper prints it. With this tau it usually stops at the iteration
# limit, which is why the presets use 0.5. For the paper's ALM, add --set constraints.form=kl.
version: 1
base: almr
padding: 5
constraints: {form: affine, scales: 1-64, quantile: 1.63}
objective: {kind: sobolev, theta: 0.01}
solver:
  penalty: 4
  tau: 0.9
  gamma: 4
  multiplier_bound: 1e8
  tolerance: 1e-2
  max_iterations: 30
  steps: 300
  sampled_scales: 10
  step_size: 1
  step_decay: 0.8
  min_step_size: 0.005
  restore: false  # the last iterate as it stands, with its violations
