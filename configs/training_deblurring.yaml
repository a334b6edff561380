# How the shipped weights of `deconvolve` are trained. training.yaml explains the keys.
#   python scripts/train_deblurring.py configs/training_deblurring.yaml PICTURES OUT --processes 2
seed: 0
start: null  # null starts from the denoiser's weights
steps: 1000000
minutes: 70  # in each process
pixels: 10000
stacks: 0.3
rate: 0.002
steady: 0.6
validation: 24
pictures: {photo: 3, fluo: 1.5, em: 0.7, astro: 0.8}
