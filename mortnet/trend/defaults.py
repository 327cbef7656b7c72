"""The default constants of the trend, which several modules share. Nothing here imports torch."""

#: The yearly improvement that `apci` tends to, and the trend against which a shock is measured.
LONG_RUN_RATE = 0.015
#: The yearly improvement that `auto` tends to. It is the `long_run` of the usual prior.
AUTO_LONG_RUN_RATE = 0.018
#: The share of the way from the recent slope to the long-run slope that `local_trend` goes each year.
DAMPING = 0.05
#: The share of a rising slope that is lost each year. `local_trend` tries this value first.
RISE_DAMPING = 0.2
#: The damping of the trend against which the excess deaths of a shock are measured.
SHOCK_DAMPING = 0.07
