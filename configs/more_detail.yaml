# Total variation with the paper's decreased r: a sharper picture, and no guarantee.
version: 1
base: smooth
constraints:
  detail: 2  # lowers the quantile by this much
