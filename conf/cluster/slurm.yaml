# @package _global_
# One Slurm array task for each job. Needs pip install 'mortnet[submitit]', and a folder that all nodes share.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    name: mortnet
    cpus_per_task: 1
    mem_gb: 4
    timeout_min: 240
    array_parallelism: 64
