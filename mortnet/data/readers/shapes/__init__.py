"""Turns rows into a long table, whatever stood across the top or down the side."""
