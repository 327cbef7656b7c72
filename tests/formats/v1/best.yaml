format: mortnet settings
format_version: 1
model: adapt
settings:
  rank: 2
  explained_variation: 0.95
  extrapolation: spline
  ridge: 0.0001
  starts: 4
  cpd_tolerance: 1.0e-06
  cpd_max_iterations: 10000
  order_age: 1
  order_year: 1
  lambda_age: 0.0001
  lambda_year: 0.001
  tolerance: 5.0e-05
  max_sweeps: 1500
cv:
  name: rolling_origin
  folds: 5
  horizon: 1
  jump_off: fitted
  seed: 0
  score: 0.1537230783764188
  search: coarse_to_fine
  candidates: 3
