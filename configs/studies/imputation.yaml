# Six of eight sites measure exposure one day in three. What does imputing the rest win back?
# Run it with: bayes-epi study configs/studies/imputation.yaml
simulator: distributed_lag
simulation: {sites: 8, sparse_sites: 6, every: 3, days: 365, events: 50, site_sd: 0.001}
scenarios:
  effect: {curve: [0.008, 0.005, 0.002]}
  no_effect: {curve: [0, 0, 0], site_sd: 0, dispersion: 1.5, residual_autocorrelation: 0.3}
methods:
  complete_data: {data.exposure: true_pm, impute: false}
  daily_sites: {data.select: {schedule: daily}, impute: false}
  imputation: {impute: {order: 2}}
quantities: [cumulative, "lag_effect[0]"]
replicates: 200
chunk: 25
