# Each fold trains up to its origin and is scored on the next `horizon` years. Origins are one period apart.
name: rolling_origin
folds: 5
