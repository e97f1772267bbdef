# Table 3 of Lee et al. (2024): a binary outcome, with exposure predicted from 20 monitors.
# Run it with: bayes-epi study configs/studies/lee_table3.yaml
simulator: cohort
simulation: {people: 5000, family: binomial, monitors: 20}
scenarios:
  A: {surface: A}
  B: {surface: B}
fit:
  exposure.surface.precision_prior: {shape: 0.01, rate: 0.01}  # the paper's
  sampler: {chains: 2, warmup: 100}
methods:
  true_exposure: {known_exposure: true_exposure}
  plug_in: {exposure.prior.kind: plug_in}
  independent: {exposure.prior.kind: independent}
  sparse_3: {exposure.prior: {kind: sparse, neighbours: 3}}
  sparse_5: {exposure.prior: {kind: sparse, neighbours: 5}}
  dense: {exposure.prior.kind: dense}
  joint: {exposure.prior.kind: joint}
quantities: effect
replicates: 400
chunk: 10  # a sweep is all arithmetic at this size, so larger chunks are no faster, and lose more when stopped
