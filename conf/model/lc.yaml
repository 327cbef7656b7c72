defaults: [gapc, _self_]

_target_: mortnet.models.gapc_presets.LeeCarter
name: lc

period: [free]
