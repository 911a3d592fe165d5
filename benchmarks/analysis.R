# The short analysis that `python -m benchmarks.analysis` times, with brglm2.
library(brglm2)
endometrial <- read.csv("endometrial.csv")
clotting <- read.csv("clotting.csv")
quine <- read.csv("quine.csv")

# Prints a summary, and keeps the estimates for the comparison.
shown <- function(fit, dispersion = NULL) {
  print(summary(fit))
  write(c(fit$coefficients, dispersion), "peer.txt", ncolumns = 1, append = TRUE)
  invisible(fit)
}
reduced <- function(formula, data, family) {
  glm(formula, family, data, method = "brglmFit", type = "AS_mean")
}
unlink("peer.txt")

full <- shown(reduced(HG ~ NV + PI + EH, endometrial, binomial()))
shown(reduced(HG ~ NV + EH, endometrial, binomial()))
shown(reduced(HG ~ NV + PI + EH, endometrial[-1, ], binomial()))

set.seed(0)
x <- model.matrix(full)
control <- brglmControl(type = "AS_mean")
samples <- t(sapply(simulate(full, 999), function(y) {
  brglmFit(x, y, start = coef(full), family = binomial(), control = control)$coefficients
}))
print(cbind(
  bias = colMeans(samples) - coef(full),
  se = apply(samples, 2, sd),
  t(apply(samples, 2, quantile, c(0.025, 0.975)))
))

for (formula in c(time ~ factor(lot) * log(concentration), time ~ factor(lot) + log(concentration))) {
  fit <- reduced(formula, clotting, Gamma("log"))
  shown(fit, fit$dispersion)
}
for (formula in c(Days ~ Eth + Sex + Age + Lrn, Days ~ Eth + Age)) {
  fit <- brnb(formula, quine, link = "log", transformation = "identity", type = "AS_mean")
  shown(fit, fit$dispersion)
}
