# Times a loop over glm, and one sweep of Peng et al.'s sampler: a warm-started glm.fit of every site.
arguments <- commandArgs(TRUE)
shape <- as.integer(arguments[2:4])
data <- array(readBin(arguments[1], "double", prod(shape)), shape)
lags <- tail(seq_len(shape[2] - 1), 14)
sites <- lapply(seq_len(shape[3]), function(i) list(y = data[, 1, i], X = data[, -1, i]))
median_time <- function(work) median(replicate(3, system.time(work())[["elapsed"]]))

fit_all <- function() lapply(sites, function(site) summary(glm(y ~ 0 + X, quasipoisson, site))$coefficients)
loop <- median_time(fit_all)

# Each proposal is a fraction of a standard error from the last, as it is under a pooled prior.
steps <- Map(function(site, fit) {
  proposal <- fit[lags, 1] + 0.2 * fit[lags, 2] * rnorm(14)
  list(y = site$y, Z = site$X[, -lags], offset = drop(site$X[, lags] %*% proposal), start = fit[-lags, 1])
}, sites, fit_all())
family <- poisson()
sweep <- median_time(function() {
  for (step in steps) glm.fit(step$Z, step$y, start = step$start, offset = step$offset, family = family)
})
cat(sprintf('{"loop": %f, "sweep": %f, "version": "%s"}\n', loop, sweep, getRversion()))
