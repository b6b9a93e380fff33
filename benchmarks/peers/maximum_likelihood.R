# Fit each model in FOLDER/models.csv to its file, and write its coefficients beside it.
folder <- commandArgs(trailingOnly = TRUE)[1]
models <- read.csv(file.path(folder, "models.csv"))
for (k in seq_len(nrow(models))) {
  data <- read.csv(file.path(folder, paste0(k, ".csv")), stringsAsFactors = TRUE)
  formula <- as.formula(models$formula[k])
  family <- models$family[k]
  fit <- if (grepl("|", models$formula[k], fixed = TRUE)) {
    if (family == "gaussian") lme4::lmer(formula, data, REML = FALSE)
    else lme4::glmer(formula, data, family = family)
  } else if (family == "negative_binomial") {
    MASS::glm.nb(formula, data)
  } else {
    glm(formula, family, data)
  }
  table <- coef(summary(fit))
  write.csv(
    data.frame(term = rownames(table), estimate = table[, 1], se = table[, 2]),
    file.path(folder, paste0(k, "-fit.csv")),
    row.names = FALSE
  )
}
