"""The age-period-cohort-improvement model, whose improvements converge to a long-term rate."""
