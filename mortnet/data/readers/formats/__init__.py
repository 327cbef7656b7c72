"""Turns the bytes of a file into its rows or its frames, whatever they hold."""
