# How many sources? Markers are proposed from the data, and the most probable candidate is fitted.
# Make the data first: bayes-epi simulate sources sources=2 species=6 days=100 family=null --out logs/data/choice
model: sources
data: {path: ../logs/data/choice/species.csv, date: date}
sources: {min: 1, max: 2}
candidate_draws: 500
sampler: {seed: 1}
