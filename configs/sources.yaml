# Three sources and their effects on daily deaths, with species measured one day in three.
# Make the data first: bayes-epi simulate sources days=900 every=3 lag=1 --out logs/data/sources
model: sources
data: {path: ../logs/data/sources/species.csv, date: date, outcome: outcome}
confounders: temp
lag: 1
sources:
  traffic: {marker: s1}
  dust: {marker: s2}
  coal: {marker: s3}
sampler: {seed: 1}
