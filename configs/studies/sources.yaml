# Two sources, of which traffic alone does harm. Is joint estimation better than plugging in estimated contributions?
# And of one, two and three sources, how often are two chosen? That is the coverage of source_count.
# Run it with: bayes-epi study configs/studies/sources.yaml
simulator: sources
simulation: {sources: 2, species: 7, days: 100, events: 200, effect: 0.05}
grid:
  noise: [0.3, 0.7]
methods:
  joint: {}
  plug_in: {plug_in: true}
  choice: {sources: null, candidates: [{min: 1, max: 3}], candidate_draws: 700}
quantities: [effect, source_count]
replicates: 200
chunk: 50
