# Runs the calls of one table in docs/from-r.md, for `python -m benchmarks.from_r`.
for (package in commandArgs(TRUE)) {
  suppressMessages(library(package, character.only = TRUE))
  cat(package, format(packageVersion(package)), "\n")
}
d <- read.csv("d.csv", stringsAsFactors = TRUE)
d$grade <- ordered(d$grade)
new <- d[1:3, ]

# A fit's coefficients, their standard errors, and the estimates of any variances or scales.
parts <- function(fit) {
  if (inherits(fit, "merMod")) {
    return(list(fixef(fit), sqrt(diag(as.matrix(vcov(fit)))), as.data.frame(VarCorr(fit))$vcov))
  }
  if (inherits(fit, c("flic", "flac"))) return(list(fit$coefficients, NULL, NULL))
  if (inherits(fit, "survreg")) return(list(coef(fit), NULL, fit$scale))
  further <- if (inherits(fit, "rma")) {
    fit$tau2
  } else if (inherits(fit, "brnb")) {
    fit$dispersion
  } else if (inherits(fit, "brglmFit") && fit$family$family == "Gamma") {
    fit$transformed_dispersion
  }
  list(c(t(coef(fit))), sqrt(diag(vcov(fit))), further)
}

calls <- readLines("calls.txt")
for (row in seq_along(calls)) {
  result <- suppressMessages(eval(str2lang(calls[row])))
  if (row == 1) m <- result
  numbers <- if (is.numeric(result)) list(c(t(result))) else parts(result)
  writeLines(sapply(numbers, paste, collapse = " "), paste0(row, ".txt"))
}
