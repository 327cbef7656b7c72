defaults: [gapc, _self_]

_target_: mortnet.models.gapc_presets.APC
name: apc

period: [constant]
cohort: constant
