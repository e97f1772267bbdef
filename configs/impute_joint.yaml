# The analysis of Caffo et al.: the outcome informs the missing days, with their bins and profile likelihood.
# Make the data first: bayes-epi simulate distributed_lag sites=20 sparse_sites=14 days=730 --out logs/data/sparse
model: distributed_lag
data: {path: ../logs/data/sparse/daily.csv, site: site, date: date, outcome: deaths, exposure: pm}
confounders: weekday + trend(4) + ns(temp, 3)
lags: {min: 0, max: 6, basis: bins, starts: [0, 1, 3]}
prior: {kind: inverse_wishart}
family: poisson
likelihood: profile
impute: {method: joint, order: 4}
increment: 10
sampler: {seed: 1}
