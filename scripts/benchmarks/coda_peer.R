# Times Shang's choice of kappa. Arguments: his script, a JSON file with the task, and the one to write.
suppressMessages({
  library(forecast)
  library(flexmix)
})
paths <- commandArgs(trailingOnly = TRUE)
task <- jsonlite::fromJSON(paths[2])

# The script also runs the whole study, so only its definitions of functions are evaluated.
defines <- function(line) length(line) == 3 && is.call(line[[3]]) && identical(line[[3]][[1]], quote(`function`))
for (line in Filter(defines, parse(paths[1]))) eval(line)

choose <- function(ahead) {
  score <- function(kappa) {
    rule <- if (task$rank == 1) "eigen_ratio" else "fixed"
    CoDa_geom_weight_select(kappa, task$shares, ahead, rule, "RWF_drift", "KL_div")
  }
  optim(0.1, score, method = "L-BFGS-B", lower = 0, upper = 1)$value
}
sink(nullfile())
time <- system.time(found <- sapply(1:10, choose))
outcome <- list(seconds = time[[1]] + time[[2]], score = found)
jsonlite::write_json(outcome, paths[3], digits = NA, auto_unbox = TRUE)
