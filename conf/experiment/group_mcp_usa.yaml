# @package _global_
# Table 4 of SriDaran, Sherris, Villegas and Ziveyi (2021). Give it HMD's Deaths_1x1.txt for the USA.
task: backtest
data:
  sex: male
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

published:
  source: SriDaran et al. (2021), Table 4, US males
  log_mse_x1000:
    cbdx: [8.1, 10.46, 13.16, 16.01, 18.85, 21.38, 23.15, 24.17, 26.15, 28.41]
    lc: [6.69, 8.42, 10.34, 12.38, 14.35, 16.25, 18.2, 19.78, 21.25, 22.65]
    apc: [2.93, 4.3, 5.83, 7.3, 8.6, 9.8, 10.54, 10.4, 10.25, 11.14]
    splat: [1.83, 3.29, 4.84, 6.26, 7.42, 8.46, 8.78, 7.97, 7.34, 7.08]
    rh: [1.53, 3.11, 5.65, 9.27, 13.37, 15.95, 20.43, 24.48, 28.9, 33.52]
    lc2: [5.85, 8.44, 10.93, 13.38, 15.99, 18.5, 20.92, 23.13, 25.19, 27.23]
    cplat: [1.39, 3.05, 4.92, 6.48, 7.75, 8.97, 9.42, 8.61, 7.88, 7.65]
    m7x: [1.61, 3.66, 6.09, 8.39, 10.54, 12.74, 14.2, 14.4, 14.99, 16.1]
    gr1: [1.32, 3.46, 6.02, 7.29, 9.35, 11.32, 10.33, 9.68, 9.06, 8.96]
    gr2: [1.09, 2.91, 5.05, 7.01, 8.67, 9.06, 9.82, 8.13, 6.5, 11.48]
