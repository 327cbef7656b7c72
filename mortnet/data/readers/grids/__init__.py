"""Turns the cells of tables into arrays of cause x age x year."""
