# Three sources, of which traffic alone does harm. Is joint estimation better than plugging in estimated
# contributions? And among two, three and four sources, how often are three chosen? That is the coverage of source_count.
# Run it with: bayes-epi study configs/studies/sources.yaml
simulator: sources
simulation: {sources: 3, species: 9, days: 150, events: 100, effect: 0.03}
grid:
  noise: [0.3, 0.6]
methods:
  joint: {}
  plug_in: {plug_in: true}
  choice: {sources: null, candidates: [{min: 2, max: 4}], candidate_draws: 400}
quantities: ["effect[traffic]", "effect[dust]", source_count]
replicates: 200
chunk: 50
