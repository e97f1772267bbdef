# Sources at many monitors, with each person's exposure to each. A cohort can take the finished run.
# Make the data first: bayes-epi simulate sources monitors=12 days=40 people=300 --out logs/data/network
model: sources
data: {path: ../logs/data/network/species.csv, site: monitor, date: date, x: x, y: y}
sources:
  traffic: {marker: s1}
  dust: {marker: s2}
  coal: {marker: s3}
predict: {path: ../logs/data/network/people.csv, x: x, y: y, start: start, end: end}
sampler: {seed: 1}
