# One estimate a site, pooled with spatial correlation, with regional averages and a map.
# Make the data first: bayes-epi simulate pooling spatial_range=300 --out logs/data/pooling
model: pooling
data:
  path: ../logs/data/pooling/estimates.csv
  site: site
  estimate: estimate
  se: se
  population: population
  region: region
  x: x
  y: y
link: log
sampler: {seed: 1}
