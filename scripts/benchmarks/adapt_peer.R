# Times the ADAPT authors' own functions, which the user has put in a folder, on one task.
# Arguments: that folder, a JSON file with the task, and the JSON file to write.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({
  library(rTensor)
  library(genlasso)
})
for (file in c("Basic.r", "APTD.r")) source(file.path(arguments[1], file))
task <- jsonlite::fromJSON(arguments[2])
observed <- as.tensor(task$tensor)
rank <- task$rank
unpenalised <- rep(0, rank)

measured <- function(run) {
  spent <- system.time(fit <- run())
  list(seconds = spent[["user.self"]] + spent[["sys.self"]], fitted = generate_tensor(fit$d, fit$u, fit$v, fit$w)@data)
}

if (is.null(task$penalties)) {
  set.seed(1)
  results <- list(measured(function() multiple_tf_simple(observed, rank, ku = 1, kv = 1, kw = 1, trace = FALSE)))
} else {
  start <- task$start
  weights <- lapply(start[c("u", "v", "w")], create_D, ord = 2)
  results <- lapply(seq_len(nrow(task$penalties)), function(point) {
    lambda <- task$penalties[point, ]
    # The tolerance and the cap are those of the authors' cross-validation.
    measured(function() {
      multiple_D_adaptive(
        observed, rank, start$d, start$u, start$v, start$w,
        unpenalised, rep(lambda[1], rank), rep(lambda[2], rank),
        Niter = 1500, tol = 5e-5, Du = weights$u, Dv = weights$v, Dw = weights$w, trace = FALSE
      )
    })
  })
}
jsonlite::write_json(results, arguments[3], digits = NA, auto_unbox = TRUE)
