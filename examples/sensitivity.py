"""Test how firm the effect of a deductible (idp) on outpatient visits is, in the RAND HIE.

Saves vibration_lars.png, vibration_all.png and hidden_bias.png.
"""

import pymc_mdp as mdp

idata = mdp.fit(mdp.datasets.load("randhie")[::5], "mdvis", random_seed=1)
print(mdp.summary(idata).loc[["idp"]].round(3).to_string())

for subsets in ("lars", "all"):
    table = mdp.vibration(idata, "idp", subsets=subsets)
    low, high = table["effect_size"].agg(["min", "max"])
    print(f"\n{subsets}: {len(table):,} regressions, z-scores from {low:.1f} to {high:.1f}")
    print(table.nsmallest(1, "gic").round(3).to_string(index=False))
    mdp.plot_vibration(table).savefig(f"vibration_{subsets}.png", dpi=120)

confounders = mdp.hidden_bias(idata, "idp", draws=200, random_seed=1)
share = (confounders["effect_size"] < -1.96).mean()
print(f"\nThe effect stays below -1.96 sds under {share:.0%} of 200 random confounders.\n")
mdp.plot_hidden_bias(confounders).savefig("hidden_bias.png", dpi=120)

print(mdp.robustness(idata, "idp", benchmark="disea", times=(1, 3, 10)))
