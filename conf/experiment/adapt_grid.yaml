# @package _global_
# The whole grid of Zhang, Huang, Hui and Haberman (2023) on US males in six causes: 216,000 fits.
defaults:
  - override /search: published
  - override /model: adapt

task: tune
horizon: 5
data:
  files: ["*usa_male_6cause.csv", "USA_d_short_idr.csv", "*usa_male.csv"]
  sex: male
  causes: adapt
  close_age: 85

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      # The slowest first, so that parallel jobs end together.
      model.rank: range(14,2,-1)
