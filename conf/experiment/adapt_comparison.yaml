# @package _global_
# The design of Table 3 of Zhang, Huang, Hui and Haberman (2023). Their metric is `test_norm` in sweep.csv.
task: backtest
origins: last
intervals: false
data:
  files: ["*usa_male_6cause.csv", "USA_d_short_idr.csv", "*usa_male.csv"]
  sex: male
  causes: adapt
  close_age: 85
models:
  - adapt
  - cpd
  - {name: lc_svd, label: lee_carter}
  - {name: lc_svd, label: general_lee_carter}
  - mlr
  - product_ratio
tuned: [adapt, cpd, general_lee_carter]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      horizon: 5,10,15
