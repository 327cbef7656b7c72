format: mortnet prior
format_version: 1
all_causes:
  provenance:
    method: a search of forecast errors from 1985 on, in half of the leaderboard's populations
    data: Human Mortality Database, Human Cause-of-Death Database, WHO Mortality Database
  constants:
    level.common: 0.035
    level.smooth: 0.03
    level.reach: 15.0
    level.own: 0.003
    level.young: 1.0
    cohort.smooth: 0.033
    cohort.reach: 7.5
    cohort.fading: 0.013
    slope.common: 0.0017
    slope.smooth: 0.0076
    slope.reach: 32.0
    slope.young: 1.0
    noise.smooth: 0.017
    learning_rate: 0.33
    break_size: 3.5
    damping: 0.07
    rise_damping: 0.05
    improvement.child: 1.0
    improvement.young: 1.0
by_cause:
  provenance:
    method: a search of forecast errors from 1985 on, in half of the leaderboard's populations
    data: Human Mortality Database, Human Cause-of-Death Database, WHO Mortality Database
  constants:
    level.common: 0.035
    level.smooth: 0.03
    level.reach: 15.0
    level.own: 0.003
    level.young: 1.0
    cohort.smooth: 0.033
    cohort.reach: 7.5
    cohort.fading: 0.013
    slope.common: 0.0017
    slope.smooth: 0.0076
    slope.reach: 32.0
    slope.young: 1.0
    noise.smooth: 0.017
    learning_rate: 0.33
    break_size: 3.5
    damping: 0.07
    rise_damping: 0.05
    improvement.child: 1.0
    improvement.young: 1.0
