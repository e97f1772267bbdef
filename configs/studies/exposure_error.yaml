# The multi-centre model when it ignores the kriging error, takes it as stated, or doubles it. It is as stated.
# Run it with: bayes-epi study configs/studies/exposure_error.yaml
simulator: multicentre
simulation: {sites: 10, people: 1000, confounders: 1, effect: -0.05}
grid:
  relative_error: [0.2, 0.5]
methods:
  multiplier_0: {error_multiplier: 0}
  multiplier_1: {error_multiplier: 1}
  multiplier_2: {error_multiplier: 2}
quantities: effect
replicates: 200
chunk: 50
