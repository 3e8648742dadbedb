# Freezes the answers of R's marginaleffects. From the top of the repository:
#   Rscript tests/data/r_marginal.R
library(marginaleffects)

people <- read.csv("pymc_mdp/datasets/randhie.csv")
people <- people[seq(1, nrow(people), by = 20), ]
people$visited <- as.numeric(people$mdvis > 0)
people$g <- factor(c("a", "b", "c")[(seq_len(nrow(people)) - 1) %% 3 + 1])

figures <- function(x) list(estimate = I(x$estimate), se = I(x$std.error))
answers <- function(formula, family) {
  model <- glm(formula, family, people, control = list(epsilon = 1e-14))
  hc0 <- sandwich::vcovHC(model, "HC0")
  log_ratio <- function(variables, ...) {
    figures(avg_comparisons(model, variables = variables, comparison = "lnratioavg", vcov = hc0, numderiv = "fdcenter", ...))
  }
  tests <- c("idp / disea = 0", "exp(idp) - 1 = 0", "-disea / (2 * lncoins) = 0", "log(disea) * idp^2 = 0")
  list(
    mean_idp = figures(avg_predictions(model, variables = "idp", vcov = hc0, numderiv = "fdcenter")),
    mean_g = figures(avg_predictions(model, variables = "g", vcov = hc0, numderiv = "fdcenter")),
    mean_at = figures(avg_predictions(model, variables = list(disea = c(5, 25)), vcov = hc0, numderiv = "fdcenter")),
    mean_by = figures(avg_predictions(model, by = "g", vcov = hc0, numderiv = "fdcenter")),
    ratio_idp = log_ratio("idp"),
    ratio_g = log_ratio("g"),
    ratio_disea = log_ratio(list(disea = 1)),
    ratio_by = log_ratio("idp", by = "g"),
    contrasts = figures(do.call(rbind, lapply(tests, function(test) {
      as.data.frame(hypotheses(model, test, vcov = hc0, numderiv = "fdcenter"))[c("estimate", "std.error")]
    })))
  )
}

jsonlite::write_json(
  list(
    versions = list(
      R = R.version.string,
      marginaleffects = as.character(packageVersion("marginaleffects")),
      sandwich = as.character(packageVersion("sandwich"))
    ),
    gaussian = answers(mdvis ~ idp * g + disea + lncoins, gaussian),
    bernoulli = answers(visited ~ idp * g + disea + lncoins, binomial),
    poisson = answers(mdvis ~ idp * g + disea + lncoins, poisson)
  ),
  "tests/data/r_marginal.json", auto_unbox = TRUE, digits = 12
)
