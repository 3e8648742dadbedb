"""Fit Engel's household budgets, print the report, and save a forest plot as forest.png."""

import arviz as az
import matplotlib.pyplot as plt

import pymc_mdp as mdp

engel = mdp.datasets.load("engel")
idata = mdp.fit("foodexp ~ income", data=engel, random_seed=1)
print(mdp.report(idata))

# ArviZ draws all coefficients on one axis, so give them one scale first.
visits = mdp.datasets.load("randhie")[::5]  # one year of each person
covariates = visits.drop(columns="mdvis")
idata = mdp.fit(covariates / covariates.std(), visits["mdvis"], random_seed=1)
az.plot_forest(idata, var_names=["beta"], coords={"coef": list(covariates)}, combined=True)
figure = plt.gcf()
figure.set_size_inches(7, 4)
figure.axes[-1].set_xlabel("Outpatient visits for one sd of the covariate (RAND HIE)")
figure.savefig("forest.png", dpi=120, bbox_inches="tight")
print("Saved forest.png")
