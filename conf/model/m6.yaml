defaults: [cbd, _self_]

_target_: mortnet.models.gapc_presets.M6
name: m6

cohort: constant
