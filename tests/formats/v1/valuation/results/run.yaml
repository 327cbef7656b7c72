format: mortnet run
format_version: 1
versions:
  mortnet: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  pandas: 3.1.2
started_in: ..
overrides:
- task=forecast
- data.path='members.csv'
- ++reference.path='nation.csv'
- model=lc
- paths=20
- experience.revaluation=0.02
- portfolio.date=2019-03-31
- portfolio.interest=0.03
inputs:
  members.csv: 8f917acae1c5d371de92423c4755e5aa1eb500d04c21e15776583f1c51df2b0a
  nation.csv: be886c65a192332da3d913286e751e48d1a297b814e9d4e9d90b05b7a42b9ac7
results:
  actual_expected.csv: 589669f03399f861f0e54e3e4fb3c9870afc317372c2bb56d8efb09ca93ce485
  cash_flows.csv: 30df08adf90585df55902d85f7a23ca08ff10e0c2ec61ce12908bc11267f1945
  death_distribution.csv: 0df936457f7b3351b8e9ecb228ec79b593302682ce3ff0523b8365776fd9df84
  decomposition.csv: 903dd5f890f80cb360922d879e2b7e5b4f67ef457f0d6e5fd1d8cac75eb1f017
  experience.csv: 8efe7635a7c3452b5ef7cb9c385e73a3b40e096b8f7b704fbceed29472b3644d
  factors.csv: b32cfd42b542f2e159fa03c51e020749412c147bea807a0f01b6404e1b538971
  fitted.csv: a94d4996bff985248195de559f83b946fb32f012a2d6b1d6cf85d40b1b0f1ed1
  forecast.csv: 71bf924f63bee838c7f48e27248708ee50d3f83b7267ff65658e3fb9045ad8f4
  gaps.csv: 8c8b7e7f9113db2c28d194551ff34d14ad2912c31bc4812b59a5c17496992281
  gini.csv: dba1de876d6f049aba8f024579c13ae9fb10d9177a06175f7f61a1074305f623
  gradient.csv: 13455ccecc6ed36f7403e7f0560b5942d2491c0da0b90173a739f80706e41b61
  improvements.csv: b357e728b9e28f7087d4770086c4d946beb9c33955b2c7abed7b5f32757a0d01
  indices.csv: 8814559cffc5643f982d37206cc75a80e5029d620e9bd1282d0b6ec8e62b70bc
  life_expectancy.csv: 9a61b84d82ee832c09b617941155fb3860f65926dc28a48c81a65b8480723815
  life_table.csv: 8fcf41590c9286bf7d9b5433e8df523390c55ab0979ed2caaa00bb7f4cbfee54
  portfolio.csv: 6ece72bff6928f0ba5d8e81f6d7db2388c848176f528403cf75890dbd601b6a3
  portfolio_lives.csv: c74429c968201eb147ea399bb039de9dd4f66af4116780a6b76f967478babf42
  portfolio_risks.csv: e9b23dac1bb7c34224211391c64f4ab2a482f3231322b879f65a82adcac7473b
  portfolio_stresses.csv: a08263ed4cc84fbea8fafced68b4241ca4ecc575e2d6137202e00c61381c46dc
  rating.csv: 444904543febac490a7bbe7f27d14b7fe06525a59715952f4209213a11f62d44
  reference_ratio.csv: 20243fcd4471c67b38a2dbab376281964fc5b360026c1f4439134d14f177b975
  residuals.csv: 00539df8f879940cd9e29306b1bd7d9b363710504ae01555c2f1d8b934930b58
  sensitivities.csv: a431aa4f00742b7d1d146712c40f72e1c59f8ae128d11dc47679c91e0c8a68ca
  statistics.csv: 15254a614f7f60d8e38a81d06cecadc828d632661014037de98eb57995522e90
  valuation.json: 09c68f7f8d642fd4f9708cc46c2b07d3ee5bc76a5e0957b5de3340ee28c60742
keys:
  task: forecast
  title: null
  checkpoint: null
  settings: null
  horizon: 10
  level: 95
  jump_off: fitted
  interval: underlying
  paths: 20
  calibrate: auto
  uncertainty: null
  replicates: 100
  seed: 0
  shocks: null
  shock:
    preset: null
    half_life: null
    lasting: null
    frequency: null
    size: null
  kannisto: false
  life_table:
    years: null
    cohort: null
    without: null
    until: null
    infant: andreev_kingkade
  annuity:
    age: null
    interest: null
    year: null
    term: null
    deferred: 0
    basis: cohort
    timing: advance
    frequency: 1
    escalation: 0
    escalates: yearly
    within_year: uniform
    spouse_age: null
    spouse_share: null
    joint: false
    guarantee: 0
  insurance:
    age: null
    interest: null
    year: null
    term: null
    deferred: 0
    basis: cohort
  portfolio:
    path: null
    interest: 0.03
    year: null
    date: '2019-03-31'
    timing: advance
    inflation: null
    frequency: null
    escalation: null
    cap: null
    floor: null
    revaluation: null
    revaluation_cap: null
    revaluation_floor: null
    guarantee: null
    percentage: null
    age_rating: null
    columns:
      age: null
      date_of_birth: null
      sex: null
      amount: null
      escalation: null
      deferred: null
      frequency: null
      spouse_age: null
      spouse_date_of_birth: null
      spouse_sex: null
      spouse_share: null
      revaluation: null
      cap: null
      floor: null
      revaluation_cap: null
      revaluation_floor: null
      age_rating: null
      guarantee: null
      percentage: null
      id: null
      entry_date: null
      exit_date: null
      exit_reason: null
      date_of_death: null
    sheet: null
    table: null
    where: null
    labels: null
    per: null
    decimal: null
    encoding: null
    date_order: null
  interest_table:
    columns:
      term: null
      rate: null
    sheet: null
    table: null
    where: null
    labels: null
    per: null
    decimal: null
    encoding: null
  inflation_table:
    columns:
      term: null
      rate: null
    sheet: null
    table: null
    where: null
    labels: null
    per: null
    decimal: null
    encoding: null
  base_table:
    path: null
    year: null
    age_basis: null
    columns:
      age: null
      year: null
      sex: null
      qx: null
      male: null
      female: null
    sheet: null
    table: null
    where: null
    labels: null
    per: null
    decimal: null
    encoding: null
    scale: null
    scale_sign: null
    scale_columns:
      age: null
      year: null
      sex: null
      improvement: null
      male: null
      female: null
    scale_sheet: null
    scale_table: null
    scale_where: null
    scale_labels: null
    scale_per: null
    scale_decimal: null
    scale_encoding: null
  improvements:
    years: null
    xtbml: false
  capital:
    one_year: false
    refits: 1000
  influence: false
  compare: null
  standard: null
  standard_table:
    open_age: null
    columns:
      age: null
      year: null
      sex: null
      population: null
      male: null
      female: null
    sheet: null
    table: null
    where: null
    labels: null
    per: null
    decimal: null
    encoding: null
  population: null
  population_table:
    open_age: null
    columns:
      age: null
      year: null
      sex: null
      population: null
      male: null
      female: null
    sheet: null
    table: null
    where: null
    labels: null
    per: null
    decimal: null
    encoding: null
  scenario:
    cause: null
    change: null
    by: null
    ages: null
    relative_to: forecast
  causes:
    age: null
    before: null
    after: null
  workbook: false
  tables:
    format: csv
    skip: null
  models: null
  origins: null
  intervals: true
  tuned: false
  retune: true
  published: null
  start_from: null
  data:
    path: members.csv
    files:
    - '*Deaths_1x1.txt'
    - '*_d_short_idr.csv'
    - '*.csv'
    exposure: null
    sex: null
    by: null
    ages: null
    years: null
    country: null
    where: null
    labels: null
    causes: null
    age_groups: null
    close_age: null
    ignore_years: null
    bridge: null
    unknown_ages: spread
    open_age: null
    format: null
    columns:
      year: null
      age: null
      cause: null
      sex: null
      deaths: null
      exposure: null
      rate: null
      qx: null
      id: null
      date_of_birth: null
      entry_date: null
      exit_date: null
      exit_reason: null
      date_of_death: null
      entry_age: null
      exit_age: null
      duration: null
      amount: null
    date_order: null
    sheet: null
    table: null
    exposure_sheet: null
    measure: null
    encoding: null
    decimal: null
    per: null
    population_at: null
  experience:
    start: null
    end: null
    revaluation: 0.02
    by: null
    base_year: null
  rating: null
  reference:
    path: nation.csv
  covariates:
    path: null
    columns:
      year: null
      age: null
      sex: null
    sheet: null
    table: null
    where: null
    labels: null
    per: null
    decimal: null
    encoding: null
  simulation:
    model: null
    years: 50
    population: null
  trainer:
    accelerator: cpu
    threads: null
    progress: null
  cv:
    name: rolling_origin
    folds: 5
    metric: log_rates
    age: null
    interest: 0.03
  search:
    name: coarse_to_fine
    rounds: 3
    keep: 2
  model:
    _target_: mortnet.models.apc.presets.LeeCarter
    name: lc
    family: poisson
    age_level: true
    period:
    - free
    cohort: none
    cohort_trend: auto
    lookback: all
    extrapolation: drift
    cohort_order:
    - 1
    - 1
    - 0
    cohort_drift: true
    clip: 0
    weights: null
    offset: null
    bootstrap: none
    replicates: 200
    algorithm: newton
    tolerance: 1.0e-06
    max_iterations: 500
    grid:
      lookback:
      - all
      - 30
      - 20
      - 15
      - 10
