# How the shipped weights are trained: python scripts/train_estimate.py configs/training.yaml PICTURES OUT
seed: 0
start: null  # a model file to go on from; null starts from random weights
steps: 107000  # the run ends at whichever of these two comes first
minutes: 1e6
pixels: 65536  # in a batch
stacks: 0.4  # the share of batches that hold stacks
rate: 0.005  # Muon's; Adam has a tenth of it for the biases and the last layer
steady: 0.25  # the share of the run before the rate starts to fall
validation: 30  # batches, from pictures that training leaves out
pictures: {photo: 3, fluo: 1.3, em: 0.7, astro: 0.5}  # how often a file is drawn, by its path's start
