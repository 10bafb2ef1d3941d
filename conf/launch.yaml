# The job that a launcher runs: one share of a sweep's runs.
defaults:
  - _self_
  - override hydra/job_logging: disabled

job: 0
hydra:
  sweep:
    dir: ${oc.env:CCDM_LAUNCH_FOLDER}
  output_subdir: null
