# Each small area has its own lag curve, and borrows from its four nearest neighbours.
# Make the data first: bayes-epi simulate small_area areas=100 days=365 --out logs/data/small_area
model: small_area
data: {path: ../logs/data/small_area/daily.csv, site: area, date: date, outcome: deaths, exposure: pm}
confounders: weekday + trend(4) + ns(temp, 3)
lags: {max: 3}
increment: 10
units: {exposure: µg/m³}
site_curves: spatial
# Or a table of pairs, a GAL file, or boundaries, as in `neighbours: counties.zip`.
neighbours: {path: ../logs/data/small_area/areas.csv, x: x, y: y, nearest: 4}
attributable: {above: 25}
sampler: {seed: 1}
