defaults: [apc, _self_]

_target_: mortnet.models.gapc_presets.SimplePlat
name: splat

period: [constant, "until:mean"]
