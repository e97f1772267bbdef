# A lag curve for each age group, their differences, and the deaths that cleaner air would have spared.
# Make the data first: bayes-epi simulate distributed_lag sites=6 strata=3 --out logs/data/age_groups
model: distributed_lag
data: {path: ../logs/data/age_groups/daily.csv, site: site, stratum: age, date: date, outcome: deaths, exposure: pm}
confounders: weekday + trend(4) + ns(temp, 3)
lags: {min: 0, max: 6}
stratum_curves: separate
attributable: {above: 15, cut_percent: 20}
increment: 10
sampler: {seed: 1}
