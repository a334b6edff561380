# The paper's ALMr: the safeguarded method on the affine form, with stochastic NAdam.
base: sobolev
constraints: {form: affine}
solver:
  kind: nadam
  tau: 0.5  # the paper prints 0.9, with which the penalty grows too slowly: see docs/paper.md
