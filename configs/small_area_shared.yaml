# A case time series: all areas share one curve of temperature, and days are compared within each area's months.
# Make the data first: bayes-epi simulate small_area areas=100 days=365 --out logs/data/small_area
model: small_area
data: {path: ../logs/data/small_area/daily.csv, site: area, date: date, outcome: deaths, exposure: temp}
matching: [year, month]
confounders: weekday + lag_mean(pm, 0, 3) + trend(4)
response: {basis: spline, knots: [p10, p75], reference: 18, at: [p1, p99]}
lags: {max: 1}
units: {exposure: °C}
site_curves: shared
sampler: {seed: 1}
