# @package _global_
# Section 6 of SriDaran, Sherris, Villegas and Ziveyi (2021), on both sexes of each of HMD's countries.
task: backtest
data:
  files: ["*Deaths_1x1.txt"]
  ages: [20, 89]
  years: [1960, 2017]
origins: [2000, 2016]
horizon: 10
interval: observed
models:
  - cbdx
  - lc
  - apc
  - splat
  - rh
  - lc2
  - cplat
  - m7x
  - {name: gapc_mcp, label: gr1, bases: [gr1]}
  - {name: gapc_mcp, label: gr2, bases: [gr2]}
# The penalties are chosen once, on 1960-2000.
tuned: [gr1, gr2]
retune: false
