defaults: [apc, _self_]

_target_: mortnet.models.gapc_presets.CompletePlat
name: cplat

period: [constant, "until:mean", "put:mean"]
