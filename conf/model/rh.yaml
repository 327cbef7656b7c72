defaults: [lc, _self_]

_target_: mortnet.models.gapc_presets.RenshawHaberman
name: rh

cohort: constant
cohort_trend: 1

accepts:
  # hunt_villegas gives StMoMo's figures, at a slightly lower likelihood.
  algorithm: {words: [newton, hunt_villegas]}
