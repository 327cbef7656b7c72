# From mortnet.train_prior; see docs/prior.md.
format: mortnet prior
format_version: 2
all_causes:
  provenance:
    data: Human Mortality Database, ages 0 to 100+
    populations: both sexes of AUS, CHL, CZE, DEUTE, DEUTW, ESP, GBR_NIR, GBR_SCO, GBRTENW, ISL, KOR, LTU, POL,
      RUS, SWE
    years: 1950-2019
    start: learnt_1 with its improvement factors times 1.5 / 1.8, cohort.fading 0.007, cohort.common 0.02, fading.old
      8, taper.end 101, and the chosen constants below
    epochs: 8
    seed: 0
    mortnet_version: 0.1.0
  constants:
    level.common: 0.02559
    level.smooth: 0.02636
    level.reach: 15.19
    level.own: 0.004217
    level.young: 2.06
    cohort.smooth: 0.0299
    cohort.reach: 7.28
    cohort.fading: 0.005944
    slope.common: 0.001977
    slope.smooth: 0.007443
    slope.reach: 57.68
    slope.young: 0.9136
    noise.smooth: 0.02955
    learning_rate: 0.2179
    break_size: 3.218
    damping: 0.09783
    rise_damping: 0.05052
    improvement.child: 2.366
    improvement.young: 1.234
    cohort.common: 0.01481
    slope.old: 0.7337
    fading.old: 5.876
    taper.end: 100.8
    taper.start: 81.0
    long_run: 0.018
    long_run.exact: 1.0
    cohort.ripple_years: 4.0
    cohort.years: 35.0
    main_weight: 40.0
by_cause:
  provenance:
    data: Human Cause-of-Death Database (hcd) and WHO Mortality Database (who)
    populations: both sexes of hcd_usa, who_gbr, who_swe
    years: 1960-2018
    start: learnt_1 with its improvement factors times 1.5 / 1.8, cohort.fading 0.007, cohort.common 0.02, fading.old
      8, taper.end 101, and the chosen constants below
    epochs: 8
    seed: 0
    mortnet_version: 0.1.0
  constants:
    level.common: 0.03128
    level.smooth: 0.03678
    level.reach: 17.44
    level.own: 0.002925
    level.young: 1.158
    cohort.smooth: 0.04341
    cohort.reach: 6.152
    cohort.fading: 0.007181
    slope.common: 0.00166
    slope.smooth: 0.009835
    slope.reach: 41.56
    slope.young: 0.6841
    noise.smooth: 0.01403
    learning_rate: 0.4109
    break_size: 4.347
    damping: 0.05961
    rise_damping: 0.03821
    improvement.child: 1.863
    improvement.young: 1.185
    cohort.common: 0.02034
    slope.old: 1.253
    fading.old: 11.25
    taper.end: 101.1
    taper.start: 81.0
    long_run: 0.018
    long_run.exact: 1.0
    cohort.ripple_years: 4.0
    cohort.years: 35.0
    main_weight: 40.0
