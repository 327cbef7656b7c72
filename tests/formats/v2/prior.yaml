format: mortnet prior
format_version: 2
all_causes:
  provenance:
    data: simulated
    populations: '1'
    years: 1995-2019
    start: learnt_2
    epochs: 1
    seed: 0
    mortnet_version: 0.1.0
  constants:
    level.common: 0.02435
    level.smooth: 0.02503
    level.reach: 14.71
    level.own: 0.004154
    level.young: 2.166
    cohort.smooth: 0.02873
    cohort.reach: 7.34
    cohort.fading: 0.005687
    slope.common: 0.002001
    slope.smooth: 0.00718
    slope.reach: 61.38
    slope.young: 0.8958
    noise.smooth: 0.03238
    learning_rate: 0.2254
    break_size: 3.229
    damping: 0.07843
    rise_damping: 0.05113
    improvement.child: 2.375
    improvement.young: 1.259
    cohort.common: 0.01348
    slope.old: 0.7907
    fading.old: 5.515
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
    level.common: 0.03146
    level.smooth: 0.03723
    level.reach: 17.74
    level.own: 0.002929
    level.young: 1.194
    cohort.smooth: 0.044
    cohort.reach: 6.195
    cohort.fading: 0.007068
    slope.common: 0.001603
    slope.smooth: 0.009581
    slope.reach: 42.49
    slope.young: 0.6859
    noise.smooth: 0.01408
    learning_rate: 0.4076
    break_size: 4.274
    damping: 0.05781
    rise_damping: 0.03824
    improvement.child: 1.932
    improvement.young: 1.228
    cohort.common: 0.02021
    slope.old: 1.273
    fading.old: 10.67
    taper.end: 101.1
    taper.start: 81.0
    long_run: 0.018
    long_run.exact: 1.0
    cohort.ripple_years: 4.0
    cohort.years: 35.0
    main_weight: 40.0
