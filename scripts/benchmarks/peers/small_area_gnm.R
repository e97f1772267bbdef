# The case time series of London's summers, from the file to the cumulative effects at 20 and 25 degrees.
suppressMessages({library(dlnm); library(gnm); library(splines)})
days <- read.csv(commandArgs(TRUE)[1])
days$date <- as.Date(days$date)
parts <- as.POSIXlt(days$date)
days$year <- factor(parts$year)
days$weekday <- factor(parts$wday)
days$set <- factor(paste(days$area, parts$year, parts$mon))
season <- ns(parts$yday, df = 3)
heat <- crossbasis(days$temp, lag = 3, argvar = list(fun = "ns", knots = quantile(days$temp, c(0.5, 0.9))),
                   arglag = list(fun = "ns", knots = 1), group = factor(paste(days$area, days$year)))
has_event <- ave(days$deaths * complete.cases(heat), days$set, FUN = sum) > 0
fit <- gnm(deaths ~ heat + season:year + weekday, eliminate = set, family = quasipoisson, data = days, subset = has_event)
effects <- crosspred(heat, fit, cen = 16, at = c(20, 25))
cat(sprintf('{"effect": %f, "se": %f, "version": "%s"}\n', effects$allfit[2], effects$allse[2], packageVersion("gnm")))
