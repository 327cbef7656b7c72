"""Shocks such as a pandemic: their years, their excess mortality, and how it fades."""
