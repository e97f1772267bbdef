# A daily exposure surface from monitors, with each person's mean over their own window of days.
# Make the data first: bayes-epi simulate cohort days=90 window=30 --out logs/data/windows
model: surface
data: {path: ../logs/data/windows/monitors.csv, value: no2, x: x, y: y, date: date}
surface: {kind: gaussian_process, kernel: matern}
predict: {path: ../logs/data/windows/people.csv, x: x, y: y, start: start, end: end}
sampler: {seed: 1}
