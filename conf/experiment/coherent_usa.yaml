# @package _global_
# Camarda and Durbán (2023): US males from age 30 to 2040, as five causes that add up, and as their total alone.
defaults:
  - override /model: coherent_spline

task: forecast
horizon: 22
data:
  files: ["USA_d_short_idr.csv", "*usa_male.csv"]
  sex: male
  ages: [30, 110]
  years: [1978, 2018]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.causes: coherent_spline,all
