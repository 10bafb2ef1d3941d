format_version: 2
version: 0.2.0
fingerprints:
  model: 43825a421d5231c7
  data: 66f89be2c9c3b54d
  inputs: ''
  settings: cce7df2aa132c8b9
  method: 1/2
settings:
  system: null
  observation: null
  twin: null
  experiment: null
  filter:
    name: adaptive
    draws: 100
    simulations: 1
  N: 100
  seed: 0
  d: null
  K: null
  burn_in: 0
  reference: none
  reference_size: 100000
  model: unknown.py
  data: flow.csv
  time: null
  columns: null
  dates: null
  decimal: null
  encoding: null
  sheet: null
  screen: true
  max_failed: 0.5
  forecast: 0
  plots: false
  estimate: true
  ensembles: false
  missing: null
  header: null
  where: null
  names_from: null
  transpose: false
  reader: null
  time_unit: days
  threads: 1
  smooth: false
  parameters:
    level_variance: 1469
  inputs: null
  input_options: {}
  runs: 13300
files:
- draws.csv
- estimate.csv
- parameters.csv
- predicted.csv
- summary.csv
values: 7d9e015b343d1613
summary:
  system: unknown
  observation: flow.csv
  d: 1
  seed: 0
  parameters.level_variance: 1469.0
  fitted_parameters: 1
  log_evidence: -69.05260854856769
  log_evidence_se: 0.015570570900781717
  effective_draws: 523.8044655227803
  runs: 1190
  failed_runs: 0
  simulations: 2232000
  method: a particle filter, N=200
  set_aside: 0
  status: ok
