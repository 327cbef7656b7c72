# @package _global_
# Section 7 of SriDaran, Sherris, Villegas and Ziveyi (2021): populations simulated from models of US females.
defaults:
  - override /cv: block

task: backtest
origins: last
horizon: 10
intervals: false
data:
  files: ["USA[./]*Deaths_1x1.txt"]
  sex: female
  ages: [20, 89]
  years: [1960, 2017]
simulation:
  years: 50  # which leaves 30 blocks to choose the penalty on
  population: 5.0e+6
models: [cbdx, lc, apc, splat, cplat, m7x, {name: gapc_mcp, label: gr1}]
tuned: [gr1]
cv:
  horizons: last

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      simulation.model: apc,lc,cplat
      seed: range(100)
