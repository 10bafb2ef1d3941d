# One core a job, as a run uses no more. Add hydra.launcher.partition=... and the like for your cluster.
defaults:
  - submitit_slurm

cpus_per_task: 1
mem_gb: 2
timeout_min: 240
array_parallelism: 64
