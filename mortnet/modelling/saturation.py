"""The warning that the networks share: their long forecasts level off."""

from mortnet.notices import Notice

# The years after which a network's forecast has slowed markedly.
_LEVELLING_FROM = 20


def levelling_warnings(name: str, horizon: int) -> list[str]:
    """Warn of a long forecast by a network whose layers saturate."""
    if horizon <= _LEVELLING_FROM:
        return []
    text = f"beyond {_LEVELLING_FROM} years the forecast of {name} levels off, whatever the data"
    return [Notice("levels_off", text, "for long forecasts, pensions and annuities, use another model")]
