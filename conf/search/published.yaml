# Every point of the model's grid. For adapt that is the paper's: 43,200 candidates, or 216,000 fits.
name: published
