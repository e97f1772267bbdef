# Times tlnise on each data set and seed, and gives the variance of its pooled mean over the seeds.
suppressMessages(library(tlnise))
arguments <- commandArgs(TRUE)
size <- as.list(setNames(as.integer(arguments[2:5]), c("outcomes", "sites", "sets", "seeds")))
file <- file(arguments[1], "rb")
take <- function(...) array(readBin(file, "double", prod(...)), c(...))
estimates <- with(size, take(outcomes, sites, sets))
covariances <- with(size, take(outcomes, outcomes, sites, sets))
close(file)

runs <- expand.grid(set = seq_len(size$sets), seed = seq_len(size$seeds))
fits <- mapply(function(set, seed) {
  y <- if (size$outcomes == 1) estimates[, , set] else t(estimates[, , set])
  seconds <- system.time(fit <- tlnise(y, covariances[, , , set], seed = seed, prnt = FALSE), gcFirst = FALSE)
  c(seconds[["elapsed"]], fit$gamma[, 1])
}, runs$set, runs$seed)
variance <- mean(apply(fits[-1, , drop = FALSE], 1, var))
cat(sprintf('{"seconds": %g, "variance": %g, "version": "%s"}\n', median(fits[1, ]), variance, packageVersion("tlnise")))
