# @package _global_
# The autoencoder as Tanaka and Matsuyama (2025) train it.
defaults:
  - override /model: cae

model:
  penalty: 5.0e-4
  seeds: 10
  scaling: none
  start: random
  schedule: constant
  learning_rate: 0.001
  max_epochs: 15000
