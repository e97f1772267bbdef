# Ten areas with a few events each: a group of seven, a pair and an island. JAGS has a flat log rate for each area, and
# the Besag field as a dense factor of its covariance. The last area has no event.
source("../judges.R")
set.seed(1)
areas <- sprintf("a%02d", 1:10)
pairs <- rbind(c(1, 2), c(2, 3), c(3, 4), c(4, 5), c(2, 5), c(5, 6), c(6, 10), c(7, 8))
invisible(write_data(data.frame(area = areas[pairs[, 1]], neighbour = areas[pairs[, 2]]), "neighbours.csv"))
daily <- data.frame(area = rep(areas, each = 40), date = as.Date("2001-01-01") + 0:39)
daily$pm <- round(rexp(400, 0.1), 1)
daily$temp <- round(rnorm(400) + daily$pm / 20, 1)
effect <- rep(c(5, 5, 4, 3, 2, -1, 1, 0, 2, 0) / 100, each = 40)
daily$deaths <- rpois(400, 0.5 * exp(effect * (daily$pm - 10) + 0.2 * daily$temp)) * (daily$area != "a10")
daily <- write_data(daily, "daily.csv")

adjacency <- matrix(0, 10, 10)
adjacency[rbind(pairs, pairs[, 2:1])] <- 1
covariance <- diag(10)
for (group in list(c(1:6, 10), 7:8)) {
  inverse <- MASS::ginv(diag(rowSums(adjacency[group, group])) - adjacency[group, group])
  covariance[group, group] <- inverse / exp(mean(log(diag(inverse))))
}
parts <- eigen(covariance, symmetric = TRUE)
used <- daily[daily$area != "a10", ]
model <- "model {
  for (i in 1:length(deaths)) {
    deaths[i] ~ dpois(exp(rate[area[i]] + slope * temp[i] + effect[area[i]] * pm[i]))
  }
  for (a in 1:9) { rate[a] ~ dnorm(0, 1e-6) }
  for (a in 1:10) {
    v[a] ~ dnorm(0, 1)
    effect[a] <- overall + sd * (sqrt(1 - spatial_share) * v[a] + sqrt(spatial_share) * inprod(factor[a, ], z))
    site_cumulative[a] <- 10 * effect[a]
  }
  for (k in 1:8) { z[k] ~ dnorm(0, 1) }
  slope ~ dnorm(0, 1e-6)
  overall ~ dnorm(0, 1 / 0.05^2)
  sd ~ dnorm(0, 1 / 0.03^2) T(0, )
  spatial_share ~ dunif(0, 1)
  cumulative <- 10 * overall
  site_sd <- 10 * sd
}"
data <- list(deaths = used$deaths, area = match(used$area, areas), temp = used$temp, pm = used$pm - 15,
             factor = parts$vectors[, 1:8] %*% diag(sqrt(parts$values[1:8])))
labels <- list(cumulative = NULL, site_sd = NULL, spatial_share = NULL, site_cumulative = areas)
write_answers(sample_jags(model, data, list(rate = rep(0, 9), slope = 0, overall = 0, sd = 0.01), labels, 6000))

