# Both stages in one run, with every way of carrying the exposure's uncertainty side by side.
# Make the data first: bayes-epi simulate cohort --out logs/data/cohort
model: cohort
data: {path: ../logs/data/cohort/people.csv, outcome: outcome, x: x, y: y}
confounders: z
family: gaussian
exposure:
  monitors: {path: ../logs/data/cohort/monitors.csv, value: no2, x: x, y: y}
  surface: {kind: process_convolution}
  prior: {kind: [plug_in, independent, sparse, dense, joint], neighbours: 10}
sampler: {seed: 1}
