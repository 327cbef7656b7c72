defaults: [gapc, _self_]

_target_: mortnet.models.gapc_presets.LeeCarter2
name: lc2

period: [free, free]
