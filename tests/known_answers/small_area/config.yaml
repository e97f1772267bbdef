model: small_area
data: {path: daily.csv, site: area, date: date, outcome: deaths, exposure: pm}
confounders: temp
lags: {max: 0}
family: poisson
prior: {national_sd: 0.05, site_sd: {half_normal: 0.03}}
neighbours: neighbours.csv
increment: 10
sampler: {chains: 16, warmup: 100, draws: 250}
