# A small version of the paper's experiment on generated images. It takes under a minute.
#   python scripts/run_experiment.py configs/quick_experiment.yaml
version: 1
sample_size: 24
draws: 2
methods:
  alm: {base: alm, solver: {steps: 30, max_iterations: 16}}
  almr: {base: almr, solver: {steps: 30, max_iterations: 16}}
  salmr: {base: salmr, solver: {steps: 30, first_steps: 300, max_iterations: 6}}
  sobolev: {base: sobolev}
settings:
  constraints: {scales: 1-8}
output: out/quick_experiment
