"""Real models for the likelihoods beyond the first four, and for smooths, series and maps.

Each ``in_r`` fits the same model to the data frame d.
"""

import numpy as np
import pandas as pd

from models.real_data import RealModel, factors, from_r

_ANY = "art ~ fem + mar + kid5 + phd + ment"
_LUNG, _KIDNEY = "Surv(time, status) ~ age + sex", "Surv(time, status) ~ age + sex + (1 | id)"
_HOUSING, _OWLS = "Sat ~ Infl + Type + Cont", "SiblingNegotiation ~ FoodTreatment * SexParent"
_OWLS += " + offset(log(BroodSize)) + (1 | Nest)"
_SIDS = "{data(nc.sids, package = 'spData'); cbind(nc.sids, county = 1:100)}"
_NEIGHBOURS = "{data(nc.sids, package = 'spData'); sapply(ncCR85.nb, tabulate, 100)}"
_CARNIVORES = """{
    data(carnivora, package = 'ape')
    tree <- ape::as.phylo(~ SuperFamily / Family / Genus / Species, data = carnivora)
    names <- as.character(carnivora$Species)
    unname(ape::vcv(ape::compute.brlen(tree), corr = TRUE)[names, names])
}"""


def _tmb(family: str, more: str = "") -> str:
    return f"glmmTMB::glmmTMB(main, d, {family}{more and ', '}{more})"


def _lung(family: str, in_r: str) -> RealModel:
    def columns(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[["time", "age", "sex"]].assign(status=frame.status - 1)

    return RealModel("survival/cancer", _LUNG, family, prepare=columns, in_r=in_r)


def _housing(family: str, in_r: str = "") -> RealModel:
    def ranked(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(Sat=frame.Sat.map({"Low": 1, "Medium": 2, "High": 3}))

    return RealModel("MASS/housing", _HOUSING, family, weights="Freq", prepare=ranked, in_r=in_r)


def _log_odds_ratios(trials: pd.DataFrame) -> pd.DataFrame:
    cells = trials[["tpos", "tneg", "cpos", "cneg"]]
    return trials.assign(y=np.log(cells) @ [1, -1, -1, 1], s=(1 / cells).sum(axis=1) ** 0.5)


LIKELIHOODS = {
    "wine": RealModel(
        "R:ordinal::wine",
        "rating ~ temp + contact + (1 | judge)",
        "cumulative",
        in_r="ordinal::clmm(update(main, ordered(.) ~ .), d)",
    ),
    "soup": RealModel(
        "R:ordinal::soup",
        "SURENESS ~ PROD + GENDER + (1 | RESP)",
        "cumulative",
        in_r="ordinal::clmm(update(main, ordered(.) ~ .), d)",
    ),
    "housing": _housing(
        "cumulative", "MASS::polr(update(main, ordered(.) ~ .), d, Freq, Hess = TRUE)"
    ),
    "housing_sratio": _housing("sratio"),
    "housing_labels": _housing(
        "categorical", "nnet::multinom(main, d, Freq, Hess = TRUE, trace = FALSE)"
    ),
    "GasolineYield": RealModel(
        "betareg/GasolineYield",
        "share ~ batch + temp",
        "beta",
        prepare=lambda frame: factors("batch")(frame).rename(columns={"yield": "share"}),
        in_r=_tmb("glmmTMB::beta_family"),
    ),
    "bioChemists_zip": RealModel(
        "pscl/bioChemists",
        _ANY + "; zi ~ ment",
        "zero_inflated_poisson",
        in_r=_tmb("poisson", "~ment"),
    ),
    "bioChemists_hurdle": RealModel(
        "pscl/bioChemists",
        _ANY + "; hu ~ ment",
        "hurdle_negative_binomial",
        in_r=_tmb("glmmTMB::truncated_nbinom2", "~ment"),
    ),
    "bioChemists_nbinom1": RealModel(
        "pscl/bioChemists", _ANY, "nbinom1", in_r=_tmb("glmmTMB::nbinom1")
    ),
    "Salamanders": RealModel(
        "R:glmmTMB::Salamanders",
        "count ~ spp + mined + (1 | site); zi ~ mined",
        "zero_inflated_negative_binomial",
        in_r=_tmb("glmmTMB::nbinom2", "~mined"),
    ),
    "Salamanders_hurdle": RealModel(
        "R:glmmTMB::Salamanders",
        "count ~ spp + mined + (1 | site); hu ~ spp + mined",
        "hurdle_poisson",
        in_r=_tmb("glmmTMB::truncated_poisson", "~ spp + mined"),
    ),
    "Owls": RealModel(
        "R:glmmTMB::Owls", _OWLS, "zero_inflated_nbinom1", in_r=_tmb("glmmTMB::nbinom1", "~1")
    ),
    "cbpp_beta": RealModel(
        "lme4/cbpp",
        "cbind(incidence, healthy) ~ period + (1 | herd)",
        "beta_binomial",
        prepare=lambda frame: factors("period")(frame).eval("healthy = `size` - incidence"),
        in_r=_tmb("glmmTMB::betabinomial"),
    ),
    "medpar_stays": RealModel(
        "COUNT/medpar",
        "los | trunc(lb=1) ~ hmo + white + type2 + type3",
        "poisson",
        in_r="glmmTMB::glmmTMB(los ~ hmo + white + type2 + type3, d, glmmTMB::truncated_poisson)",
    ),
    "lung": _lung("weibull", "survreg(main, d)"),
    "lung_lognormal": _lung("lognormal", "survreg(main, d, dist = 'lognormal')"),
    "lung_exponential": _lung("exponential", "survreg(main, d, dist = 'exponential')"),
    "lung_cox": _lung("cox", "coxph(main, d)"),
    "kidney": RealModel("survival/kidney", _KIDNEY, "weibull"),
    "kidney_cox": RealModel("survival/kidney", _KIDNEY, "cox"),
    "veteran": RealModel(
        "survival/veteran",
        "Surv(time, status) ~ trt + celltype + karno + age",
        "cox",
        in_r="coxph(main, d)",
    ),
    "heart": RealModel(
        "survival/heart",
        "Surv(start, stop, event) ~ age + surgery + transplant",
        "cox",
        in_r="coxph(main, d)",
    ),
    "bcg": RealModel(
        "R:metadat::dat.bcg",
        "y | se(s) ~ ablat + (1 | trial)",
        "gaussian",
        prepare=_log_odds_ratios,
        in_r="metafor::rma(y, sei = s, mods = ~ablat, data = d)",
    ),
    "stackloss": RealModel(
        "datasets/stackloss", "stack_loss ~ Air_Flow + Water_Temp + Acid_Conc_", "student_t"
    ),
    "sleepstudy_t": RealModel(
        "lme4/sleepstudy",
        "Reaction ~ Days + (Days | Subject)",
        "student_t",
        centred=("Subject",),
    ),
    "sleepstudy_sigma": RealModel(
        "lme4/sleepstudy",
        "Reaction ~ Days + (Days | Subject); sigma ~ Days",
        "gaussian",
        centred=("Subject",),
        in_r=_tmb("gaussian", "dispformula = ~Days"),
    ),
    "ChickWeight": RealModel(
        "datasets/ChickWeight",
        "weight ~ Time + Diet + (1 | Chick)",
        "gamma",
        prepare=factors("Diet"),
        centred=("Chick",),
        in_r=_tmb("Gamma('log')"),
    ),
    "ozone": RealModel(
        "datasets/airquality",
        "Ozone ~ Temp + Wind",
        "inverse_gaussian",
        in_r="glm(main, inverse.gaussian('log'), d)",
    ),
}


def _gam(family: str = "gaussian") -> str:
    return f"gam(main, {family}, d, method = 'REML')"


def _ar1(fixed: str, time: str, group: str, family: str) -> str:
    return f"glmmTMB::glmmTMB({fixed} + ar1(factor({time}) + 0 | {group}), d, {family})"


def _yearly(disasters: pd.DataFrame) -> pd.DataFrame:
    counts = np.bincount(disasters.date.astype(int) - 1851)
    return pd.DataFrame({"year": 1851 + np.arange(len(counts)), "n": counts})


def _sids(term: str) -> RealModel:
    return RealModel(
        f"R:{_SIDS}",
        f"SID74 ~ 1 + offset(log(BIR74)) + {term}(county, graph=W)",
        "poisson",
        matrix=lambda: _numbered(_NEIGHBOURS),
    )


def _numbered(expression: str) -> pd.DataFrame:
    values = from_r(expression).to_numpy(float)
    return pd.DataFrame(values, *[1 + np.arange(len(values))] * 2)


TERMS = {
    "mcycle": RealModel(
        "MASS/mcycle", "accel ~ s(times)", "gaussian", centred=("s(times)",), in_r=_gam()
    ),
    "mcycle_sigma": RealModel(
        "MASS/mcycle",
        "accel ~ s(times, k=20); sigma ~ s(times)",
        "gaussian",
        typed="accel ~ s(times); sigma ~ s(times)",
        centred=("s(times)",),
        in_r="gam(list(main, ~ s(times)), gaulss, d, method = 'REML')",
    ),
    "coal": RealModel("boot/coal", "n ~ s(year)", "poisson", prepare=_yearly, in_r=_gam("poisson")),
    "co2": RealModel(
        "R:data.frame(y = c(co2), t = seq_along(co2), month = c(cycle(co2)))",
        'y ~ s(t, k=40) + s(month, bs="cc")',
        "gaussian",
        typed='y ~ s(t) + s(month, bs="cc")',
        centred=("s(t)", "s(month)"),
        in_r=_gam(),
    ),
    "Pima_curves": RealModel(
        "MASS/Pima.te", "type ~ s(glu) + s(age)", success="Yes", in_r=_gam("binomial")
    ),
    "ozone_curves": RealModel(
        "datasets/airquality", "Ozone ~ s(Temp) + s(Wind)", "gamma", in_r=_gam("Gamma('log')")
    ),
    "topo": RealModel("MASS/topo", "z ~ s(x, y)", "gaussian", centred=("s(x, y)",), in_r=_gam()),
    "cars": RealModel("datasets/cars", "dist ~ 1 + gp(speed)", "gaussian"),
    "discoveries": RealModel(
        "datasets/discoveries",
        "value ~ 1 + ar1(time)",
        "poisson",
        prepare=lambda frame: frame.assign(one=1),
        in_r=_ar1("value ~ 1", "time", "one", "poisson"),
    ),
    "coal_walk": RealModel("boot/coal", "n ~ 1 + rw1(year)", "poisson", prepare=_yearly),
    "Nile": RealModel("datasets/Nile", "value ~ 1 + rw1(time)", "gaussian"),
    "epil_series": RealModel(
        "MASS/epil",
        "y ~ lbase + trt + ar1(period | subject)",
        "poisson",
        in_r=_ar1("y ~ lbase + trt", "period", "subject", "poisson"),
    ),
    "Orthodont_series": RealModel(
        "nlme/Orthodont",
        "distance ~ age + Sex + ar1(age | Subject)",
        "gaussian",
        twin="shapes.growth_series",
        in_r=_ar1("distance ~ age + Sex", "age", "Subject", "gaussian"),
    ),
    "sids": _sids("bym2"),
    "sids_icar": _sids("icar"),
    "carnivores": RealModel(
        "R:{data(carnivora, package = 'ape'); cbind(carnivora[c('SB', 'SW')], species = 1:112)}",
        "brain ~ body + (1 | gr(species, cov=W))",
        "gaussian",
        prepare=lambda frame: frame.assign(brain=np.log(frame.SB), body=np.log(frame.SW)),
        matrix=lambda: _numbered(_CARNIVORES),
    ),
}
