# What three lag models make of an effect that is immediate, delayed, or only displaces events by a few days.
# Run it with: bayes-epi study configs/studies/lag_curves.yaml
simulator: distributed_lag
simulation: {sites: 10, days: 730, events: 50, site_sd: 0.001}
scenarios:
  immediate: {curve: [0.008, 0.002, 0, 0, 0, 0, 0]}
  delayed: {curve: [0, 0.001, 0.003, 0.004, 0.002, 0, 0]}
  displaced: {curve: [0.008, 0.002, -0.004, -0.004, -0.002, 0, 0]}
methods:
  single_lag: {lags.max: 0}
  step: {lags: {basis: bins, starts: [0, 1, 3]}, prior.kind: inverse_wishart}
  tapered: {}
quantities: [cumulative, "lag_effect[0]"]
replicates: 200
chunk: 50
