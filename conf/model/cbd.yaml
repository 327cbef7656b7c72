defaults: [gapc, _self_]

_target_: mortnet.models.gapc_presets.CBD
name: cbd

family: binomial
age_level: false
period: [constant, linear]
