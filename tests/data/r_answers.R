# Freezes the answers of R's sandwich, estimatr and clubSandwich in r_answers.json.
# Run from the project's root: Rscript tests/data/r_answers.R
suppressMessages({
  library(sandwich)
  library(estimatr)
  library(clubSandwich)
  library(jsonlite)
})

firms <- read.csv("pymc_mdp/datasets/grunfeld.csv")
firms <- firms[seq_len(nrow(firms)) %% 7 != 0 & !(firms$firm == "IBM" & firms$year > 1937), ]
firms$w <- 1 + (firms$year %% 5) + (firms$capital > 100)
firms$row <- seq_len(nrow(firms))
formula <- invest ~ value + capital
contrasts <- rbind(c(0, 1, -1), c(1, 1000, 300))

answers <- list()
record <- function(package, correction, weighted, cluster, cov, dof = NULL, contrast_dof = NULL) {
  answers[[length(answers) + 1]] <<- list(
    package = package, correction = correction, weighted = weighted, cluster = cluster,
    cov = unname(as.matrix(cov)), dof = unname(dof), contrast_dof = contrast_dof
  )
}
club <- function(model, cov) {
  list(coef_test(model, cov)$df_Satt, apply(contrasts, 1, function(row) {
    Wald_test(model, matrix(row, 1), cov, test = "HTZ")$df_denom
  }))
}

for (weighted in c(FALSE, TRUE)) {
  firms$weight <- if (weighted) firms$w else 1
  model <- lm(formula, firms, weights = weight)
  for (type in c("HC0", "HC1", "HC2", "HC3")) {
    record("sandwich", tolower(type), weighted, NULL, vcovHC(model, type))
    robust <- lm_robust(formula, firms, weights = weight, se_type = type)
    record("estimatr", tolower(type), weighted, NULL, vcov(robust))
  }
  cov <- vcovCR(model, firms$row, "CR2", inverse_var = TRUE)
  dof <- club(model, cov)
  record("clubSandwich", "small_sample", weighted, NULL, cov, dof[[1]], dof[[2]])

  for (cluster in c("firm", "year")) {
    firms$group <- firms[[cluster]]
    record("sandwich", "hc0", weighted, cluster, vcovCL(model, firms$group, "HC0", cadjust = FALSE))
    record("sandwich", "hc1", weighted, cluster, vcovCL(model, firms$group, "HC1"))
    if (!weighted) {
      record("sandwich", "hc2", weighted, cluster, vcovCL(model, firms$group, "HC2"))
      record("sandwich", "hc3", weighted, cluster, vcovCL(model, firms$group, "HC3"))
    }
    types <- c(hc0 = "CR0", hc1 = "stata", small_sample = "CR2")
    for (name in names(types)) {
      robust <- lm_robust(formula, firms, weights = weight, clusters = group, se_type = types[[name]])
      record("estimatr", name, weighted, cluster, vcov(robust), if (name == "small_sample") robust$df)
    }
    types <- c(hc0 = "CR0", hc1 = "CR1S", hc2 = "CR2", hc3 = "CR3")
    for (name in names(types)) {
      record("clubSandwich", name, weighted, cluster, vcovCR(model, firms$group, types[[name]]))
    }
    cov <- vcovCR(model, firms$group, "CR2")
    dof <- club(model, cov)
    record("clubSandwich", "small_sample", weighted, cluster, cov, dof[[1]], dof[[2]])
  }
}

within <- lm(invest ~ value + capital + firm, firms)
cov <- vcovCR(within, firms$firm, "CR2")
slopes <- coef_test(within, cov, coefs = c("value", "capital"))

packages <- c("sandwich", "estimatr", "clubSandwich")
write_json(
  list(
    versions = c(R = as.character(getRversion()), sapply(packages, function(p) {
      as.character(packageVersion(p))
    }, simplify = FALSE)),
    contrasts = contrasts, answers = answers,
    fixed_effects = list(sd = slopes$SE, dof = slopes$df_Satt)
  ),
  "tests/data/r_answers.json", digits = NA, auto_unbox = TRUE, null = "null"
)
