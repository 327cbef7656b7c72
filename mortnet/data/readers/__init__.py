"""From a file to arrays: `sources` finds the table, a layout names its rows, and `grid` places them."""
