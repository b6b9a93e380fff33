# Prints the CPU seconds of lme4's point estimate: the median of up to five fits after a first.
# Arguments: a CSV file, the formula, the family, the link, and the columns that are factors.
suppressPackageStartupMessages(library(lme4))
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
model <- as.formula(given[2])
for (name in given[-(1:4)]) data[[name]] <- factor(data[[name]])

# Its optimiser does best on scaled columns. Centring would change a model with ||.
for (name in all.vars(nobars(model)[[3]])) {
  if (is.numeric(data[[name]])) {
    data[[name]] <- drop(scale(data[[name]], center = !grepl("||", given[2], fixed = TRUE)))
  }
}

fit <- switch(given[3],
  gaussian = function() lmer(model, data),
  poisson = function() glmer(model, data, poisson),
  binomial = function() glmer(model, data, binomial(given[4])),
  negative_binomial = function() glmer.nb(model, data)
)
seconds <- function() {
  sum(system.time(suppressMessages(suppressWarnings(fit())))[c("user.self", "sys.self")])
}

first <- seconds()
# Warming up is a small part of a long fit, which is therefore not repeated.
times <- if (first > 3) first else seconds()
while (length(times) < 5 && sum(times) < 1) times <- c(times, seconds())
cat(median(times))
