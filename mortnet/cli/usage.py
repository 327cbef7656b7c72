"""The text of `--help`."""

import textwrap

from mortnet.core.registry import model_names
from mortnet.settings import catalogue


def usage() -> str:
    config = catalogue.main_config()
    models = textwrap.fill(", ".join(model_names()), 100, initial_indent="  ", subsequent_indent="  ")
    return f"""\
usage: mortnet [TASK] [FILE [EXPOSURE_FILE] | FOLDER] [key=value ...]

Forecasts mortality, for all causes or by cause of death. With no file, it uses a simulated population.
With a folder, it sweeps over the populations in it, or with data.by fits them together.

tasks
  inspect    say what was read: ages, years, causes, zeros, gaps, coding breaks; or a base table or a book
  forecast   fit and project (the default); with checkpoint=PATH, project a saved fit
  tune       cross-validate the model's grid, then forecast with the best settings
  backtest   score models=[a,b] on the years after each of origins=[first,last]
  experience deaths and exposures from members' records, actual against expected, and a base table
  repeat     run an earlier run again from its run.yaml, or say which input has changed
  prior      learn the default model's constants from many populations, for model.prior=

models
{models}

keys, with their defaults
  model={catalogue.default_choice("model"):<22}with its settings as in model=lc_svd model.rank=5
  horizon={config["horizon"]:<20}years to forecast, and for tune to validate on
  out={config["out"]:<24}the folder for the results
  level={config["level"]:<22}of the intervals, in per cent
  jump_off={config["jump_off"]:<19}fitted, observed or smoothed
  interval={config["interval"]:<19}underlying, or observed to add Poisson noise
  calibrate={config["calibrate"]:<18}true sets any model's intervals from backtests, as auto's are
  uncertainty=                laplace or bootstrap adds the error of the estimated parameters
  seed={config["seed"]:<23}of the random starts and the simulated paths
  shocks=                     auto, none or years of passing excess, such as 2020-2022
  shock.half_life=, .lasting= how it fades; or shock.preset=cmi
  data.sex=                   male, female or total
  data.by=                    several populations in one fit: sex, a column, or such as [country,sex]
  data.ages=, data.years=     first-last, such as 20-89
  data.country=               for a file that holds several, as WHO's do
  data.where.COLUMN=          the rows to keep, such as data.where.Race=White
  data.labels.COLUMN.LABEL=   what a label stands for, such as data.labels.age.infants=0
  data.causes=                a preset (adapt, cae, coherent_spline, chapters), all, or {{cancer:C00-D48}}
  data.close_age=             from which all ages are one open group
  data.ignore_years=          that get no weight, such as 1914-1918
  covariates.path=            drivers by year, with their future values, for a model of your own
  reference.path=             a large population to model a small experience against; with data's keys
  annuity.age=, .interest=    value an annuity; insurance.age= and .interest= value an insurance
  experience.start=, .end=    the study period of members' records; .revaluation= how their pensions rose
  rating=                     their rating factors, such as [amount,postcode_band]
  portfolio.path=, .interest= value a book of lives or the records; with .date= and .inflation=
  base_table.path=, .year=    your own q, carried on by the forecast's improvements; .scale= a published one
  base_table.sheet=, .table=  which table of the file; .columns.qx= which column. Every file has such keys
  improvements.xtbml=true     writes the improvements as XTbML too
  capital.one_year=true       the value at risk of those values, by refitting
  influence=true              which ages and years those values, or life expectancy, rest on
  compare=                    earlier results: what changed, with a book's analysis of change
  standard=, population=      age-standardised rates (who, europe or a file); expected deaths
  projection.population=last  people and deaths by cause; with .births= and .migration=
  premature.causes=ncd        SDG 3.4.1; also years_lost=own, excess.years= and smr.deaths=
  scenario.cause=, .change=   such as cancer and -0.3, with scenario.by=2040
  life_table.cohort=          a year of birth; life_table.without= deletes causes
  kannisto={str(config["kannisto"]).lower():<19}true extends life tables and values to age 110
  workbook={str(config["workbook"]).lower():<19}true writes q by age and year to q.xlsx
  tables.format={config["tables"]["format"]:<14}or parquet; tables.skip= leaves tables out
  experiment=                 a paper's study, such as group_mcp_countries or adapt_comparison
  settings=                   a best.yaml that tune wrote
  trainer.accelerator={config["trainer"]["accelerator"]:<8}cpu, gpu or auto
  trainer.max_epochs=         or any other argument of Lightning's Trainer

flags
  --cfg job                   show every key and its value
  -m                          sweep or resume: mortnet -m tune causes.csv model=adapt model.rank=3,6,9
  --config-dir DIR            add your own Hydra configs
  --version

examples
  mortnet forecast Deaths_1x1.txt data.sex=male data.ages=20-89 model=lc_svd horizon=30 out=usa
  mortnet tune causes.csv model=adapt horizon=5 out=cv
  mortnet backtest Deaths_1x1.txt data.sex=male data.ages=20-89 'models=[lc,apc]' origins=2000-2016"""
