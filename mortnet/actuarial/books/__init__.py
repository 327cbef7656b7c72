"""The value of a book of lives: each life on the point forecast, and their cohorts on every path."""
