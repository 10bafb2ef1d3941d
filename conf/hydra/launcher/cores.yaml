# joblib on every core of this machine, handing out one job at a time because their lengths differ.
defaults:
  - joblib

n_jobs: -1
batch_size: 1
