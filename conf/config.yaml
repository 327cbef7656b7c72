defaults:
  - _self_
  - cv: rolling_origin  # before the model, which may name another
  - search: coarse_to_fine
  - model: auto
  - experiment: null
  - cluster: null  # for a sweep: slurm or slurm_gpu
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

task: forecast
out: results
title: null  # of the report; none: the place that the data name, or else their file
checkpoint: null  # a model.ckpt to forecast from, in place of a data file
settings: null  # a best.yaml whose model and settings to use

horizon: 10  # years
level: 95  # per cent
jump_off: fitted  # observed, or smoothed
interval: underlying  # or observed, which adds Poisson noise
paths: 1000  # simulated paths behind the intervals
calibrate: auto  # true sets their spread from backtests within the training years; auto: for model=auto
uncertainty: null  # laplace or bootstrap: the paths include the error of the estimated parameters
replicates: 100  # refits of that bootstrap
seed: 0

shocks: null  # years of passing excess: auto, none, or such as 2020-2022; null: auto for auto, local_trend and apci
shock:
  preset: null  # cmi, ag2022, ag2024 or ag2026, which set the next two
  half_life: null  # years, of what is left of the excess in the last year
  lasting: null  # the share of it that stays
  frequency: null  # the yearly chance of a future shock in the paths, such as 0.04
  size: null  # the mean excess of one, in log rates

# Questions to a forecast. Giving a key of a group writes its table.
kannisto: false  # true extends life tables and values to age 110
life_table:
  years: null  # by default those of the forecast
  cohort: null  # a year of birth, in place of years
  without: null  # causes to delete
  until: null  # the age at which it ends
  infant: andreev_kingkade  # the rule for age 0, in every life expectancy; or coale_demeny, or half
annuity:
  age: null  # which may have a fraction; or a list
  interest: null  # such as 0.03, a list of spot rates for 1, 2, ... years, or a file with term and rate
  year: null  # by default the first of the forecast
  term: null  # years; none: for life
  deferred: 0
  basis: cohort  # or period
  timing: advance  # or arrears
  frequency: 1  # payments a year
  escalation: 0  # the yearly rise after the first payment, such as 0.02
  escalates: yearly  # on its anniversaries; or each_payment
  within_year: uniform  # how deaths fall; or constant_force
  spouse_age: null  # of a second life
  spouse_share: null  # that it gets after the first's death; none: all
  joint: false  # true pays only while both live
  guarantee: 0  # years for which it pays whether or not the life lasts
insurance: {age: null, interest: null, year: null, term: null, deferred: 0, basis: cohort}
portfolio:
  path: null  # a book of lives: a table with age or date_of_birth, amount, and more; none: records that are the data
  interest: null
  year: null  # at whose start it is valued; by default the first of the forecast
  date: null  # the valuation date, such as 2024-03-31, in place of year
  timing: advance  # or arrears
  inflation: null  # a rate, a list or a file, as for interest
  # These hold for each life whose own row does not give them.
  frequency: null  # payments a year; none: 1
  escalation: null  # a yearly rise, or inflation; none: inflation if that is given and no column is, or else 0
  cap: null  # on each rise with inflation, such as 0.05
  floor: null
  revaluation: null  # the yearly rise in deferment, or inflation; none: 0
  revaluation_cap: null  # on its mean over the deferment
  revaluation_floor: null
  guarantee: null  # years from the pension's start
  percentage: null  # of the probabilities of dying, such as 90
  age_rating: null  # years added to the age
  # From here on, and in each group of a file below, the keys that `data` has too say how the file is read.
  columns: {age: null, date_of_birth: null, sex: null, amount: null, escalation: null, deferred: null, frequency: null,
    spouse_age: null, spouse_date_of_birth: null, spouse_sex: null, spouse_share: null, revaluation: null, cap: null,
    floor: null, revaluation_cap: null, revaluation_floor: null, age_rating: null, guarantee: null, percentage: null,
    id: null, entry_date: null, exit_date: null, exit_reason: null, date_of_death: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null  # 100 for shares in per cent
  decimal: null
  encoding: null
  date_order: null  # day_first or month_first; none: as the dates show
interest_table:  # how a file of interest is read
  columns: {term: null, rate: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null  # 100 for rates in per cent
  decimal: null
  encoding: null
inflation_table:
  columns: {term: null, rate: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null  # 100 for rates in per cent
  decimal: null
  encoding: null
base_table:
  path: null  # your own age and qx, as a table or XTbML, on which values then rest; or {male: a, female: b}
  year: null  # that it holds for
  age_basis: null  # exact, nearest, last or next birthday; none: as its title says, or else exact
  columns: {age: null, year: null, sex: null, qx: null, male: null, female: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null
  scale: null  # published improvements, under which the values are given too; or {male: a, female: b}
  scale_sign: null  # negative if it writes an improvement as a negative number; or positive
  scale_columns: {age: null, year: null, sex: null, improvement: null, male: null, female: null}
  scale_sheet: null
  scale_table: null
  scale_where: null
  scale_labels: null
  scale_per: null
  scale_decimal: null
  scale_encoding: null
improvements: {years: null, xtbml: false}  # of improvements.csv; true also writes improvements.xml
capital:
  one_year: false  # true writes capital.csv for the values that are asked for
  refits: 1000
influence: false  # true writes influence.csv: what the values, or else life expectancy, owe to each age and year
compare: null  # earlier results or their model.ckpt, for changes.csv and a book's analysis_of_change.csv
standard: null  # of standardised.csv: who, europe, or a file with age and population
standard_table:
  open_age: null
  columns: {age: null, year: null, sex: null, population: null, male: null, female: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null
population: null  # of expected_deaths.csv: last, or a file with age, population and perhaps year and sex
population_table:
  open_age: null
  columns: {age: null, year: null, sex: null, population: null, male: null, female: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null
projection:
  population: null  # on the first 1 January: last, the data's own; or a file, which population_table reads
  births: null  # a yearly number, or a file with year and births, or with age and fertility
  migration: null  # a file with age and migration, the net migrants of a year
  working_ages: [15, 64]  # of dependency_ratio.csv
births_table:
  columns: {age: null, year: null, sex: null, births: null, fertility: null, male: null, female: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null
migration_table:
  columns: {age: null, year: null, sex: null, migration: null, male: null, female: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null
years_lost: null  # of years_lost.csv: own, each year's life table; or a file with age and e
years_lost_table:
  columns: {age: null, year: null, sex: null, ex: null, male: null, female: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null
premature:
  causes: null  # ncd, the four diseases of SDG 3.4.1; or a list, or all
  ages: [30, 69]
  base_year: 2015  # of the target
  reduction: null  # from that year; none: a third
excess:
  years: null  # of excess_deaths.csv, such as 2020-2022
  until: null  # the last year that the baseline is fitted to; none: the last before those years and their shock
smr:
  deaths: null  # in all, among the people of the file `population`; or {female: 120, male: 135}
  years: null  # of those deaths; none: those of the file
scenario:
  cause: null  # or a list
  change: null  # -0.3 for 30% lower; or a file with change, and age or year
  by: null  # the year in which it is reached; none: at once
  ages: null
  relative_to: forecast  # today, today_without_shock, or a base year such as 2015
scenario_table:
  columns: {age: null, year: null, sex: null, change: null, male: null, female: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null
causes:  # of dying_of.csv, decomposition.csv and gradient.csv
  age: null
  before: null
  after: null
  until: null  # the age before which dying_of.csv counts the deaths
  against: null  # one of several populations, for gap_decomposition.csv
workbook: false  # true writes q.xlsx
tables:
  format: csv  # or parquet, which is smaller and quicker for many populations
  skip: null  # tables to leave out, such as [improvements, life_table]

# For backtest.
models: null  # [a, b], in place of model; an entry may be {name: lc, label: recent, lookback: 20}
origins: null  # [first, last] of the last training years; none: five reach the whole horizon; last: one does
intervals: true  # false scores the point forecasts alone, in less time
tuned: false  # true, or the labels of the models that choose their settings by cross-validation
retune: true  # at every origin; false: once, on the years up to the first
published: null  # figures to show beside the results

start_from: null  # for the task prior: original, or a prior.yaml; none: the default model's

data:
  path: null  # or a list of files, or a folder to sweep over; none: a simulated population
  # Of a folder: the first of these that matches any file. An entry may be a list of patterns.
  files: ["*Deaths_1x1.txt", "*_d_short_idr.csv", "*.csv"]
  exposure: null
  sex: null  # male, female or total
  by: null  # several populations in one fit: sex, a column, or such as [country, sex]
  ages: null  # [first, last] or first-last
  years: null
  country: null  # its code or name, if the file holds several
  where: null  # the rows to keep, by any column: data.where.Race=White
  labels: null  # what labels stand for: data.labels.age.infants=0, or =null to leave out their rows

  causes: null  # adapt, cae, coherent_spline, chapters, all, a list to keep, or {cancer: C00-D48, ...}
  age_groups: null  # a width, abridged, or the ages at which they begin
  close_age: null  # from which all ages are one open group
  ignore_years: null  # that get no weight: [2020, 2021] or 1914-1918
  bridge: null  # by comparability ratios: icd, the first years of new codings, or {cause: [years]}
  unknown_ages: spread  # or drop

  open_age: null  # true or false; none: as the file's labels say
  format: null  # tidy, wide or a publisher's layout, such as hmd or eurostat; none: recognised from the content
  columns: {year: null, age: null, cause: null, sex: null, deaths: null, exposure: null, rate: null, qx: null,
    id: null, date_of_birth: null, entry_date: null, exit_date: null, exit_reason: null, date_of_death: null,
    entry_age: null, exit_age: null, duration: null, amount: null}  # from id on, for members' records
  date_order: null  # in members' records: day_first or month_first; none: as the dates show
  sheet: null  # or a file of an archive, or an object of R
  table: null  # its name or number, in a sheet or a file that holds several
  exposure_sheet: null
  measure: null  # of a wide table or a column of values: deaths, rate or qx
  encoding: null
  decimal: null  # point or comma
  per: null  # the unit of rates, such as 1000; none: as the file says, or else 1
  population_at: null  # start, middle or end of the year; none: as the file says, or else middle

# For members' records as the data, and for the task experience.
experience:
  start: null  # the first day that is studied, such as 2015-01-01; none: the first entry
  end: null  # the last day; none: the last entry or exit
  revaluation: null  # the past yearly rise of pensions, by which those of the members who have left are raised
  by: null  # for the task experience: the groups of actual_expected.csv, such as [sex, amount]; none: any sex
  base_year: null  # for the task experience with a reference: the year of base_table.csv
rating: null  # rating factors, such as [amount, postcode_band], or []; none: any amount, against a reference

# A large population that the data are modelled against. It takes the keys of `data`, and by default its sex.
# With reference.year it is a standard table of that year, and takes the keys of `base_table`.
reference:
  path: null

# Drivers for a model of your own: a table with year, perhaps age and the names in data.by, and a column for each.
covariates:
  path: null  # with past and future years; beside checkpoint=, other future values
  columns: {year: null, age: null, sex: null}
  sheet: null
  table: null
  where: null
  labels: null
  per: null
  decimal: null
  encoding: null

# In place of the data, a population that is simulated from a model of them, by `seed`.
simulation:
  model: null  # such as apc, or {name: gapc, period: [constant, linear]}
  years: 50
  population: null  # people; none: as many as in the last year

trainer:
  accelerator: cpu  # gpu, or auto
  threads: null  # of the CPU; none: OMP_NUM_THREADS, or else 1 for torch; in a sweep 1
  progress: null  # true or false; none: when standard error is a terminal
  # Any further key is an argument of Lightning's Trainer, such as max_epochs, devices, precision or
  # callbacks: [{_target_: my.Callback}]; batch_size; or validation_years or patience, for early stopping.

hydra:
  # mortnet writes its own results, and only once a run has succeeded.
  run:
    dir: .
  sweep:
    dir: ${out}
  output_subdir: null
  callbacks:
    sweep_start:
      _target_: mortnet.cli.sweep.start.SweepStart
  job:
    name: mortnet
    chdir: false
