# Freezes the answers of R's fixest and survey in r_dependence.json, and saves two public surveys
# as Thomas Lumley's survey package has them: the California Department of Education's Academic
# Performance Index (apistrat), and the US National Center for Health Statistics' NHANES 2009-2010.
# Run from the project's root: Rscript tests/data/r_dependence.R
suppressMessages({
  library(fixest)
  library(survey)
  library(jsonlite)
})
data(api)
data(nhanes)
schools <- apistrat[c("api00", "ell", "meals", "stype", "pw")]
write.csv(schools, "tests/data/apistrat.csv", row.names = FALSE)
write.csv(nhanes, "pymc_mdp/datasets/nhanes.csv", row.names = FALSE)
schools <- read.csv("tests/data/apistrat.csv")
people <- read.csv("pymc_mdp/datasets/nhanes.csv")
people$women <- people$WTMEC2YR * (people$RIAGENDR == 2 & people$race == 4)
people$lonely <- ifelse(people$SDMVSTRA == 75 & people$SDMVPSU == 1, 1, people$SDMVSTRA)
firms <- read.csv("pymc_mdp/datasets/grunfeld.csv")
firms$w <- 1 + firms$year %% 5
firms$projects <- floor(firms$invest)
one_firm <- firms[firms$firm == "IBM", ]

answers <- list()
record <- function(data, formula, options, fit, cov = vcov(fit), dof = NULL) {
  answers[[length(answers) + 1]] <<- list(
    data = data, formula = formula, options = options, beta = unname(coef(fit)),
    cov = unname(as.matrix(cov)[, ]), dof = dof
  )
}

plain <- ssc(K.adj = FALSE, G.adj = FALSE)
for (correction in c("hc0", "hc1")) {
  adjust <- if (correction == "hc0") plain else ssc()
  options <- list(time = "year", lags = 3, correction = correction)
  formula <- "invest ~ value + capital"
  fit <- feols(as.formula(formula), one_firm)
  record("one_firm", formula, options, fit, vcov(fit, NW(3) ~ year, ssc = adjust))
  for (formula in paste("invest ~ value + capital", c("", "| firm", "| firm + year"))) {
    fit <- feols(as.formula(formula), firms, weights = ~w, fixef.tol = 1e-11)
    record("firms", formula, c(options, weights = "w"), fit, vcov(fit, DK(3) ~ year, ssc = adjust))
  }
}

tight <- glm.control(epsilon = 1e-15, maxit = 100)
converged <- function(formula, design, family) {
  first <- svyglm(as.formula(formula), design, family = family, control = tight)
  do.call(svyglm, list(as.formula(formula), design, family = family, start = coef(first), control = tight))
}
design <- svydesign(~1, strata = ~stype, weights = ~pw, data = schools)
formula <- "api00 ~ ell + meals"
record("schools", formula, list(strata = "stype", weights = "pw"), svyglm(as.formula(formula), design), dof = degf(design))
record(
  "schools", formula, list(strata = "stype", weights = "poor"),
  svyglm(as.formula(formula), subset(design, meals > 50)), dof = degf(design)
)
design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = people)
options <- list(strata = "SDMVSTRA", cluster = "SDMVPSU", weights = "WTMEC2YR")
formula <- "HI_CHOL ~ RIAGENDR + race"
record("people", formula, options, svyglm(as.formula(formula), design), dof = degf(design))
record("people", formula, c(options, family = "bernoulli"), converged(formula, design, quasibinomial()), dof = degf(design))
formula <- "HI_CHOL ~ RIAGENDR + agecat"
record("people", formula, c(options, family = "bernoulli"), converged(formula, design, quasibinomial()), dof = degf(design))
few <- subset(design, RIAGENDR == 2 & race == 4)
formula <- "HI_CHOL ~ I(1 * (agecat == '(39,59]'))"
options$weights <- "women"
record("people", formula, options, svyglm(as.formula(formula), few))
record("people", formula, c(options, family = "bernoulli"), converged(formula, few, quasibinomial()))
options(survey.lonely.psu = "adjust")
design <- svydesign(~SDMVPSU, strata = ~lonely, weights = ~WTMEC2YR, nest = TRUE, data = people)
formula <- "HI_CHOL ~ RIAGENDR + race"
options <- list(strata = "lonely", cluster = "SDMVPSU", weights = "WTMEC2YR")
record("people", formula, options, svyglm(as.formula(formula), design), dof = degf(design))

versions <- sapply(c("base", "fixest", "survey"), function(p) as.character(packageVersion(p)))
content <- list(versions = as.list(versions), answers = answers)
write_json(content, "tests/data/r_dependence.json", digits = NA, auto_unbox = TRUE, null = "null")
