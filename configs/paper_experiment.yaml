# The paper's experiment: three images, ten noisy versions of each. It takes hours; run it again
# to go on after an interruption.
#   python scripts/run_experiment.py configs/paper_experiment.yaml --set images=FOLDER
version: 1
images: data/classic  # docs/benchmarks.md says where these files are published
patterns: ["*brain*", "*butterfly*", "*cameraman*"]
peak: null  # the 8-bit values are the intensities
draws: 10
seed: 0
methods: [alm, almr, salmr, sobolev]
settings:
  constraints: {quantile: 1.63}  # the paper's value
output: out/paper_experiment
