# python scripts/demo.py configs/demo.yaml
version: 1
sample: cells  # or stars
size: 256
peak: 12  # expected photons in the brightest pixel
seed: 0
denoise: {base: default}
output: out/demo
