# Serves benchmarks/in_r.py. Arguments: a folder with a file of doubles or integers for each
# column, the number of rows, and a call that gives (estimates, standard errors) from `data`.
# Each line on standard input runs the call once, and is answered by those numbers.
arguments <- commandArgs(TRUE)
files <- list.files(arguments[1], full.names = TRUE)
column <- function(file) readBin(file, tools::file_ext(file), as.numeric(arguments[2]))
data <- as.data.frame(setNames(lapply(files, column), tools::file_path_sans_ext(basename(files))))
call <- str2lang(arguments[3])
both <- function(x) if (is.matrix(x)) c(x) else c(x$coefficients, x[["se"]], x[["std.error"]])

requests <- file("stdin", "r")
cat("ready\n")
flush(stdout())
while (length(readLines(requests, 1))) {
  cat(sprintf("%.17g", both(eval(call))), "\n")
  flush(stdout())
}
