defaults: [cbd, _self_]

_target_: mortnet.models.gapc_presets.M8
name: m8

cohort: "until:last"
