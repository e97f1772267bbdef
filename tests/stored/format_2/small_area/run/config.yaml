model: small_area
increment: 10.0
units: {exposure: µg/m³, outcome: null}
sampler: {method: gibbs, chains: 2, warmup: 20, draws: 8, max_draws: 20000, thin: 1, seed: 0, device: cpu, checkpoint_every: 250,
  max_memory: null, share: auto}
checks: {draws: 4, log_likelihood: false}
covariates: '1'
site_data: null
data:
  path: ../daily.csv
  select: {}
  missing: []
  na_is_name: []
  sheet: null
  encoding: null
  separator: null
  header_row: null
  last_row: null
  decimal: null
  thousands: null
  date_format: null
  timezone: null
  stamps_in: null
  hour_ending: null
  absent_days: null
  site: area
  stratum: null
  date: date
  step: null
  week_date: null
  outcome: deaths
  rows: counts
  exposure: pm
  population: null
  join: {}
confounders: temp
matching: null
lags: {min: 0, max: 1, basis: free, starts: null, df: null, knots: null, degree: null}
response: {basis: linear, degree: null, knots: null, df: null, boundary: null, side: null, reference: null, at: null}
exposures: {}
prior:
  kind: tapered
  national_sd: null
  site_sd: null
  level_sd: null
  national_taper: [0.05, 0.75]
  national_smoothing: [0.05, 0.75]
  site_taper: [0.2, 0.8]
  site_smoothing: [0.2, 0.8]
family: quasipoisson
stratum_curves: shared
attributable: null
site_curves: spatial
neighbours:
  lon: null
  lat: null
  x: x
  y: y
  path: ../areas.csv
  select: {}
  missing: []
  na_is_name: []
  sheet: null
  encoding: null
  separator: null
  header_row: null
  last_row: null
  decimal: null
  thousands: null
  date_format: null
  timezone: null
  stamps_in: null
  hour_ending: null
  site: null
  neighbour: null
  contiguity: queen
  nearest: 4
  boundaries: null
run:
  format_version: 2
  versions: {bayes_epi: 0.1.0, torch: 2.13.0+cpu, numpy: 2.4.6, scipy: 1.17.1, pandas: 3.1.2, pyro-ppl: 1.9.2, formulaic: 1.2.2,
    xarray: 2026.9.0}
  sha256: {data.path: c5f856306f534e51a02fb63bdf4dd4d83fa6996c9b68470355f4b2c84f0f33ed, neighbours.path: 06dc1cfb121cb21b40a7552f3f1a21ad496f889cadd4e60c2cf91d8bff6bc6fb}
  began_in_format: 2
  left_out: [covariates, site_data, matching, response, exposures, prior, family, stratum_curves, attributable]
