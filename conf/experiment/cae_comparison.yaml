# @package _global_
# The comparison of Tanaka and Matsuyama (2025): eight causes and 19 ages, with the last five years held out.
task: backtest
origins: last
horizon: 5
intervals: false
data:
  files: [["*jpn_*male.csv", "*deu_*male.csv", "*gbr_*male.csv"], "*_d_short_idr.csv", "*.csv"]
  causes: cae
  close_age: 85
models: [cae, adapt, lc_svd]
