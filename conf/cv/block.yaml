# Each fold hides a block of years, trains on both sides of it, and is scored on the block's last year.
name: block
horizons: all  # every length of block up to `horizon`, or last for that length alone
rule: min  # or one_se: the largest penalty within one standard error of the least error
