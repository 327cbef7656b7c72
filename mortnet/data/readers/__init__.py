"""Turns a file into arrays: `sources` finds the table, a layout names its rows, and `grid` places them."""
