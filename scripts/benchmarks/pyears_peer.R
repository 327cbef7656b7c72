# Times survival::pyears on a CSV file of records, and writes its seconds and its cells.
# Arguments: the records, the first day, the number of years, and the file for the result.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
records <- read.csv(arguments[1], colClasses = c(date_of_birth = "Date", entry_date = "Date", exit_date = "Date"))
new_years <- seq(as.Date(arguments[2]), by = "year", length.out = as.integer(arguments[3]) + 1)

started <- proc.time()
entry <- pmax(as.numeric(records$entry_date), as.numeric(new_years[1]))
exit <- pmin(as.numeric(records$exit_date) + 1, as.numeric(max(new_years)), na.rm = TRUE)
died <- records$exit_reason == "death"
age <- tcut(entry - as.numeric(records$date_of_birth), 365.25 * 0:131, labels = 0:130)
year <- tcut(entry, as.numeric(new_years), labels = format(head(new_years, -1), "%Y"))
found <- pyears(Surv(exit - entry, died) ~ age + year)
spent <- proc.time() - started

cells <- cbind(as.data.frame.table(found$event, responseName = "deaths"), exposure = c(found$pyears))
write.csv(cbind(cells, seconds = spent[["user.self"]] + spent[["sys.self"]]), arguments[4], row.names = FALSE)
