# bspme on its own example, with 10 neighbours and a chain on each core. Only the sampling is timed.
suppressMessages(library(bspme))
arguments <- commandArgs(TRUE)
data(NO2_Jan2012, health_sim)
monitors <- NO2_Jan2012[format(NO2_Jan2012$date, "%Y-%m-%d") == "2012-01-10", c("lon", "lat", "lnNO2")]
write.csv(monitors, file.path(arguments[1], "monitors.csv"), row.names = FALSE)
write.csv(health_sim, file.path(arguments[1], "people.csv"), row.names = FALSE)

places <- as.matrix(health_sim[c("lon", "lat")])
everywhere <- rbind(as.matrix(monitors[1:2]), places)
covariance <- exp(-fields::rdist.earth(everywhere, miles = FALSE, R = 6371) / 8)
seen <- seq_len(nrow(monitors))
weights <- solve(covariance[seen, seen], covariance[seen, -seen])
left <- covariance[-seen, -seen] - crossprod(weights, covariance[seen, -seen])
precision <- vecchia_cov(left, places, n.neighbors = 10, lonlat = TRUE)$Q

linear <- arguments[2] == "linear"
chains <- parallel::mclapply(1:2, mc.cores = 2, function(seed) {
  set.seed(seed)
  given <- list(if (linear) health_sim$Y else health_sim$Ybinary, drop(monitors$lnNO2 %*% weights), precision, health_sim$Z)
  seconds <- system.time(capture.output(
    fit <- do.call(if (linear) blm_me else bglm_me, c(given, nburn = 100, nsave = 1500))
  ))[["elapsed"]]
  c(seconds, coda::effectiveSize(fit$posterior)[2])
})
chains <- simplify2array(chains)
cat(sprintf('\n{"seconds": %g, "ess": %g, "version": "%s"}\n', max(chains[1, ]), sum(chains[2, ]), packageVersion("bspme")))
