model: distributed_lag
data: {path: daily.csv, site: site, date: date, outcome: deaths, exposure: pm}
confounders: "1"
lags: {max: 1}
family: poisson
prior: {kind: inverse_wishart, df: 8, scale_matrix: 0.0002, national_sd: 0.05}
impute: {method: joint, order: 2}
increment: 10
sampler: {chains: 32, warmup: 60, draws: 120, thin: 2}
