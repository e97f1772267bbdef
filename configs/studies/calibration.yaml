# Simulation-based calibration. Each truth is drawn from the prior that its fit uses, so its rank must be uniform.
# Run it with: bayes-epi study configs/studies/calibration.yaml
scenarios:
  distributed_lag: {simulator: distributed_lag.prior}
  small_area: {simulator: small_area.prior}
  pooling: {simulator: pooling.prior}
  multicentre: {simulator: multicentre.prior}
  surface: {simulator: surface.prior}
  cohort_dense: {simulator: cohort.prior, kind: dense}
  cohort_joint: {simulator: cohort.prior, kind: joint}
  sources: {simulator: sources.prior}
ranks: true
replicates: 1000
chunk: 250
