# Times Camarda's CP-splines. Arguments: his file of functions, a JSON file with the task, and the one to write.
suppressMessages({
  library(jsonlite)
  library(MortalitySmooth)
})
paths <- commandArgs(trailingOnly = TRUE)
source(paths[1])
task <- fromJSON(paths[2])

seen <- 1 * (task$exposure > 0)
widened <- function(table, filling) cbind(table, matrix(filling, nrow(table), task$horizon))
smooth <- function(lambdas) PSinfant(task$deaths, task$exposure, lambdas, seen)

time <- system.time({
  lambdas <- svcm::cleversearch(function(pair) smooth(pair)$bic, c(-4, 1), c(0, 5), 5, logscale = TRUE)$par
  joint <- CPSfunction(
    widened(task$deaths, 1), widened(task$exposure, 1), lambdas, widened(seen, 0),
    deltas = deltasFUN(smooth(lambdas)), S = widened(0 * seen, 1)
  )
})
write_json(list(seconds = time[[1]] + time[[2]], log_rates = joint$ETA), paths[3], digits = NA, auto_unbox = TRUE)
