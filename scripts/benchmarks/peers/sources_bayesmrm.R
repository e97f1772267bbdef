# bayesMRM on its own El Paso data, with its default run on each core. It also writes out those data.
options(rgl.useNULL = TRUE)
suppressMessages(library(bayesMRM))
data(Elpaso)
write.csv(Elpaso$Y, file.path(commandArgs(TRUE)[1], "elpaso.csv"), row.names = FALSE)
means <- matrix(0.5, 4, ncol(Elpaso$Y))
means[, match(c("NV_NO3", "Si", "SO4", "EC"), colnames(Elpaso$Y))] <- diag(0.5, 4)

chains <- simplify2array(parallel::mclapply(1:2, mc.cores = 2, function(seed) {
  set.seed(seed)
  seconds <- system.time(capture.output(fit <- suppressMessages(bmrm(Elpaso$Y, 4, means))))[["elapsed"]]
  draws <- as.matrix(fit$codaSamples)
  profiles <- array(draws[, startsWith(colnames(draws), "P[")], c(nrow(draws), dim(means)))
  shares <- matrix(profiles / c(rowSums(profiles, dims = 2)), nrow(draws))
  c(seconds, coda::effectiveSize(shares[, means > 0]))
}))
cat(sprintf(
  '\n{"seconds": %g, "ess": %g, "version": "%s"}\n', max(chains[1, ]), min(rowSums(chains[-1, ])), packageVersion("bayesMRM")
))
