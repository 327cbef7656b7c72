# @package _global_
# As slurm, with one GPU for each job.
defaults: [slurm, _self_]

hydra:
  launcher:
    gpus_per_node: 1
    mem_gb: 8
trainer:
  accelerator: gpu
