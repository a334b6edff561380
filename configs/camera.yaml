# A calibrated sCMOS camera.   poisson-alm denoise IN OUT --config configs/camera.yaml
# Each of the three may instead name a per-pixel map, such as `offset: dark.tif`, in this file's
# folder. Leave all three out, or write `gain: auto`, to have them estimated from the image.
version: 1
base: default
detector:
  gain: 2.17  # stored units per photon: one over a data sheet's 0.46 electrons per unit
  offset: 100  # the stored value in the dark
  read_noise: 3  # in stored units: a data sheet's electrons times the gain
