# Writes tests/reference/model-matrices.json: what R makes of random formulas on data with gaps.
# Run it from the repository's root, with base R alone: Rscript benchmarks/model_matrices.R
library(splines)
set.seed(1)

draw <- function(n, spread) data.frame(
  x = round(rnorm(n, 0, spread), 2), z = round(runif(n, 0.5, 4), 2), k = sample(1:3, n, TRUE),
  g = sample(c("a", "b", "c"), n, TRUE), h = sample(c("u", "v"), n, TRUE),
  a = runif(n) < 0.5, b = runif(n) < 0.5, y = round(rnorm(n), 2)
)
data <- draw(60, 1)
for (name in c("x", "k", "g", "b", "y")) data[sample(60, 3), name] <- NA
# Some new rows lie past the boundary knots, and some have gaps.
new <- draw(8, 3)
new$x[1] <- NA
new$b[2] <- NA

before <- function(v) c(NA, head(v, -1))
# Each variable in R and in autobias.
by_row <- c(
  "x" = "x", "z" = "z", "g" = "g", "h" = "h", "a" = "a", "b" = "b", "factor(k)" = "C(k)",
  "log(z)" = "log(z)", "I(x^2)" = "I(x**2)", "I(10^(z/4))" = "exp10(z / 4)",
  "scale(x)" = "scale(x)", "scale(z, scale = FALSE)" = "center(z)", "poly(z, 2)" = "poly(z, 2)",
  "bs(x, df = 4)" = "bs(x, df=4)", "bs(z, knots = 2, degree = 1)" = "bs(z, knots=[2], degree=1)",
  "bs(x, df = 3, degree = 2, Boundary.knots = c(-1, 1))" =
    "bs(x, df=3, degree=2, lower_bound=-1, upper_bound=1)",
  "I(x > 0)" = "I(x > 0)", "I(g == 'a')" = "I(g == 'a')", "I(a + b)" = "I(a + b)",
  "I(a - b)" = "I(a - b)", "I(a * b)" = "I(a * b)", "I(-b)" = "I(-b)", "exp(b)" = "exp(b)",
  "I((x > 0) + (z > 2) + a)" = "I((x > 0) + (z > 2) + a)", "I(!b)" = "I(~b)",
  "I(b | z > 2)" = "I(b | (z > 2))", "I(x > 0 & a)" = "I((x > 0) & a)",
  "as.integer(x > 0)" = "I((x > 0).astype(int))", "pmax(x, 0)" = "np.maximum(x, 0)",
  "ifelse(x > 0, z, 1)" = "np.where(x > 0, z, 1)", "ifelse(a, x, z)" = "np.where(a, x, z)",
  "ifelse(is.na(x), 0, x)" = "x.fillna(0)", "is.na(x)" = "x.isna()",
  "ifelse(is.na(g), 'none', g)" = "g.fillna('none')", "factor(k %% 2)" = "C(k % 2)",
  "c(a = 1, b = 2, c = 5)[g]" = "g.map(dict(a=1, b=2, c=5))",
  "startsWith(g, 'a')" = "g.str.startswith('a')",
  "cut(z, c(0, 0.1, 1.5, 3.5))" = "pd.cut(z, [0, 0.1, 1.5, 3.5])",
  "factor(g, levels = c('d', 'c', 'a', 'b'))" = "C(g, levels=['d', 'c', 'a', 'b'])",
  "relevel(factor(g), 'b')" = "C(g, Treatment('b'))"
)
# R would work these out afresh on new rows, so it gives no predictions to compare with.
across <- c(
  "before(x)" = "x.shift(1)", "I(before(x) > 0)" = "I(lag(x) > 0)", "before(g)" = "g.shift(1)",
  "before(a)" = "a.shift(1)", "I(x - before(x))" = "x.diff()", "cumsum(z)" = "z.cumsum()",
  "rank(x, 'keep')" = "x.rank()", "I(x > median(x, TRUE))" = "I(x > np.median(x))",
  "I(x - mean(x, na.rm = TRUE))" = "I(x - x.mean())",
  "ave(z, h)" = "I(z.groupby(h).transform('mean'))"
)
variables <- c(by_row, across)
shapes <- c(
  "A + B", "A * B", "A / B", "A:B", "0 + A + B", "A + B:D", "(A + B + D)^2", "A * B - 1",
  "A * B - A", "B + A %in% B", "A + offset(log(z))"
)

json <- function(v) {
  text <- if (is.character(v)) sprintf('"%s"', v) else sub("TRUE", "true", sub("FALSE", "false", v))
  sprintf("[%s]", paste(ifelse(is.na(v), "null", text), collapse = ","))
}
columns <- function(frame) {
  sprintf("{%s}", paste0('"', names(frame), '":', sapply(frame, json), collapse = ",\n"))
}
spelt <- function(shape, parts) {
  pieces <- strsplit(shape, "")[[1]]
  place <- match(pieces, c("A", "B", "D"))
  paste("y ~", paste(ifelse(is.na(place), pieces, parts[place]), collapse = ""))
}

# Fitted values tell the span of the columns, and coefficients the columns themselves.
case <- function(shape, chosen) {
  formula <- spelt(shape, names(chosen))
  fit <- suppressWarnings(lm(as.formula(formula), data, na.action = na.exclude))
  is_full <- !anyNA(coef(fit))
  predicted <- if (is_full && all(chosen %in% by_row)) {
    tryCatch(suppressWarnings(predict(fit, new)), error = function(e) NULL)
  }
  sprintf(
    '{"r":"%s","formula":"%s","rank":%d,"fitted":%s,"coef":%s,"predicted":%s}',
    formula, spelt(shape, chosen), fit$rank, json(round(fitted(fit), 8)),
    json(signif(if (is_full && shape %in% c("A", "A + B")) coef(fit) else numeric(), 10)),
    json(signif(as.numeric(predicted), 10))
  )
}
cases <- c(
  sapply(seq_along(variables), function(i) case("A", variables[i])),
  sapply(rep(shapes, 10), function(shape) case(shape, sample(variables, 3))),
  sapply(shapes, function(shape) case(shape, variables[c("a", "x", "b")]))
)
writeLines(
  sprintf(
    '{"by":"%s, by benchmarks/model_matrices.R",\n"data":%s,\n"new":%s,\n"cases":[\n%s\n]}',
    R.version.string, columns(data), columns(new), paste(cases, collapse = ",\n")
  ),
  "tests/reference/model-matrices.json"
)
