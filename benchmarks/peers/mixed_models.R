# Prints the CPU seconds of a fit: the median of up to five after a first.
# Arguments: the package, a CSV file, the formula, the family, the link, and the factors.
package <- commandArgs(trailingOnly = TRUE)[1]
given <- commandArgs(trailingOnly = TRUE)[-1]
suppressMessages(library(package, character.only = TRUE))
data <- read.csv(given[1], stringsAsFactors = TRUE)
model <- as.formula(given[2])
for (name in given[-(1:4)]) data[[name]] <- factor(data[[name]])

# All do best on scaled columns. Centring would change a model with ||.
for (name in all.vars(lme4::nobars(model)[[3]])) {
  if (is.numeric(data[[name]])) {
    data[[name]] <- drop(scale(data[[name]], center = !grepl("||", given[2], fixed = TRUE)))
  }
}

family <- switch(given[3],
  binomial = binomial(given[4]),
  negative_binomial = "neg_binomial_2",
  given[3]
)
fit <- if (package == "rstanarm") {
  function() stan_glmer(model, data, family, iter = 1500, warmup = 500, refresh = 0, seed = 0)
} else if (package == "glmmTMB") {
  function() glmmTMB(model, data, if (given[3] == "negative_binomial") nbinom2 else family)
} else {
  switch(given[3],
    gaussian = function() lmer(model, data),
    negative_binomial = function() glmer.nb(model, data),
    function() glmer(model, data, family)
  )
}
seconds <- function() {
  sum(system.time(suppressMessages(suppressWarnings(fit())))[c("user.self", "sys.self")])
}

first <- seconds()
# Warming up is a small part of a long fit, which is therefore not repeated.
times <- if (first > 3) first else seconds()
while (length(times) < 5 && sum(times) < 1) times <- c(times, seconds())
cat(median(times))
