# A continuous outcome in many centres, with no exposure error, the stated error, and twice that.
# Make the data first: bayes-epi simulate multicentre --out logs/data/multicentre
model: multicentre
data:
  path: ../logs/data/multicentre/people.csv
  site: centre
  outcome: log_rr
  exposure: pm
  exposure_sd: pm_sd
  subgroup: group
confounders: C(group) + z1 + z2
error_multiplier: [0, 1, 2]
increment: 10
sampler: {seed: 1}
