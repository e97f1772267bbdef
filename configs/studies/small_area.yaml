# Coverage and error of the areas' own effects, when the truth is smooth and when it is not.
# Run it with: bayes-epi study configs/studies/small_area.yaml
simulator: small_area
simulation: {areas: 100, days: 120, events: 3, curve: [0.04], site_sd: 0.04, smoothness: 2}
scenarios:
  smooth: {spatial_share: 1}
  rough: {spatial_share: 0}
fit: {confounders: "weekday + ns(temp, 2) + trend(6)"}
methods:
  spatial: {}
  independent: {site_curves: independent, neighbours: null}
quantities: [cumulative, site_cumulative]
replicates: 100
chunk: 25
