defaults: [gapc, _self_]

_target_: mortnet.models.gapc_presets.CBDx
name: cbdx

period: [constant, linear]
