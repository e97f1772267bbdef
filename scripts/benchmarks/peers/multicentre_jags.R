# The multi-centre model in JAGS with its glm module, started at the least-squares fit, with a chain on each core.
# Compiling is not timed.
suppressMessages({library(rjags); load.module("glm")})
people <- read.csv(commandArgs(TRUE)[1])
others <- cbind(1, scale(model.matrix(~., people[grep("^(group|z)", names(people))])[, -1], scale = FALSE))
data <- list(
  y = people$log_rr, Z = others, K = ncol(others), centre = as.integer(factor(people$centre)),
  group = as.integer(factor(people$group)), log_mean = log(people$pm), log_precision = (people$pm / people$pm_sd)^2
)
data <- c(data, N = nrow(others), C = max(data$centre), G = max(data$group))
text <- "model {
  for (i in 1:N) {
    P[i] ~ dlnorm(log_mean[i], log_precision[i])
    y[i] ~ dnorm(inprod(Z[i, ], beta[centre[i], 1:K]) + beta[centre[i], K + group[i]] * P[i], kappa[centre[i]])
  }
  for (k in 1:(K + G)) {
    alpha[k] ~ dnorm(0, 1e-6)
    psi[k] ~ dgamma(0.01, 1e-6)
    for (c in 1:C) { beta[c, k] ~ dnorm(alpha[k], psi[k]) }
  }
  for (c in 1:C) { kappa[c] ~ dgamma(shape, rate) }
  shape ~ dgamma(0.001, 0.001)
  rate ~ dgamma(0.001, 0.001)
}"
fit <- lm.fit(cbind(others, people$pm * outer(data$group, seq_len(data$G), "==")), data$y)
start <- list(
  alpha = unname(fit$coefficients), beta = outer(rep(1, data$C), unname(fit$coefficients)), P = people$pm,
  psi = rep(c(1e4, 1e7), c(data$K, data$G)), kappa = rep(1 / var(fit$residuals), data$C), shape = 25, rate = 0.4
)
chains <- parallel::mclapply(1:2, mc.cores = 2, function(seed) {
  seeded <- c(start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
  model <- jags.model(textConnection(text), data, seeded, n.adapt = 0, quiet = TRUE)
  seconds <- system.time({
    adapt(model, 50, end.adaptation = TRUE, progress.bar = "none")
    draws <- coda.samples(model, "alpha", 250, progress.bar = "none")[[1]]
  })[["elapsed"]]
  list(seconds = seconds, ess = effectiveSize(draws[, data$K + seq_len(data$G)]))
})
ess <- min(chains[[1]]$ess + chains[[2]]$ess)
seconds <- max(chains[[1]]$seconds, chains[[2]]$seconds)
cat(sprintf('{"seconds": %g, "ess": %g, "version": "%s"}\n', seconds, ess, jags.version()))
