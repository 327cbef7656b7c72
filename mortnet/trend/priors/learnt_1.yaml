# From mortnet FILE experiment=trend_prior; see docs/prior.md.
format: mortnet prior
format_version: 1
all_causes:
  provenance:
    data: Human Mortality Database, ages 0 to 100+
    populations: both sexes of AUS, BEL, CHL, CZE, DEUTE, DEUTW, DNK, ESP, FIN, GBR_NIR, GBR_SCO, GBRTENW, GRC,
      HKG, HRV, HUN, ISL, ISR, JPN, KOR, LTU, LUX, NZL_NP, POL, RUS, SVN, SWE, TWN, UKR, USA
    years: 1960-2019
    start: original
    epochs: 8
    seed: 0
    mortnet_version: 0.1.0
  constants:
    level.common: 0.03122
    level.smooth: 0.03339
    level.reach: 14.33
    level.own: 0.003354
    level.young: 1.332
    cohort.smooth: 0.03201
    cohort.reach: 7.725
    cohort.fading: 0.01361
    slope.common: 0.001745
    slope.smooth: 0.006509
    slope.reach: 37.57
    slope.young: 0.9475
    noise.smooth: 0.01804
    learning_rate: 0.2996
    break_size: 3.431
    damping: 0.08209
    rise_damping: 0.05014
    improvement.child: 2.52
    improvement.young: 1.531
by_cause:
  provenance:
    data: Human Cause-of-Death Database (hcd) and WHO Mortality Database (who)
    populations: both sexes of hcd_jpn, hcd_pol, hcd_usa, who_deu, who_gbr, who_swe
    years: 1960-2018
    start: original
    epochs: 8
    seed: 0
    mortnet_version: 0.1.0
  constants:
    level.common: 0.03298
    level.smooth: 0.0323
    level.reach: 15.52
    level.own: 0.002986
    level.young: 1.135
    cohort.smooth: 0.03489
    cohort.reach: 6.99
    cohort.fading: 0.0127
    slope.common: 0.001714
    slope.smooth: 0.009441
    slope.reach: 33.31
    slope.young: 0.8086
    noise.smooth: 0.01614
    learning_rate: 0.3586
    break_size: 3.441
    damping: 0.06658
    rise_damping: 0.04679
    improvement.child: 2.294
    improvement.young: 1.666
