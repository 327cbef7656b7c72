# A sparse pass over the model's grid, then ever shorter moves from the best candidates.
name: coarse_to_fine
rounds: 3
keep: 2  # how many of the best candidates each round moves from
