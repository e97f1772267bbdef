# A national lag curve from daily deaths at many sites.
# Make the data first: bayes-epi simulate distributed_lag --out logs/data/distributed_lag
model: distributed_lag
data: {path: ../logs/data/distributed_lag/daily.csv, site: site, date: date, outcome: deaths, exposure: pm}
confounders: weekday + trend(4) + ns(temp, 3) + ns(lag_mean(temp, 1, 3), 3)
lags: {min: 0, max: 13}
prior: {kind: tapered}
family: quasipoisson
likelihood: full
increment: 10
sampler: {chains: 4, seed: 1}
