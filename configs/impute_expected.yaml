# A week of lags where 14 of 20 sites measure one day in three. Each missing day takes its expectation.
# Make the data first: bayes-epi simulate distributed_lag sites=20 sparse_sites=14 days=730 --out logs/data/sparse
model: distributed_lag
data: {path: ../logs/data/sparse/daily.csv, site: site, date: date, outcome: deaths, exposure: pm}
confounders: weekday + trend(4) + ns(temp, 3)
lags: {min: 0, max: 6}
impute: {method: expected, order: 2}
increment: 10
sampler: {seed: 1}
