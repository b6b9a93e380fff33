"""What each label of a study stands for, in a sentence."""

from fisher.study.specification import Method

DESCRIPTIONS = {
    "fisher_taylor": "The paper's method, which its tables call Fisher: iteratively reweighted "
    "least squares (IRLS), with the Taylor approximations of its appendix.",
    "jj": "The paper's JJ: the normal that maximises Jaakkola and Jordan's lower bound on the "
    "logistic likelihood.",
    "dsvi": "The paper's DSVI: doubly stochastic variational inference, which minimises the KL "
    "divergence by noisy gradient steps.",
    "fisher": "Not the paper's Fisher, but its IRLS with exact expectations in place of the "
    "Taylor approximations, which gives the normal with the smallest KL divergence.",
    "fisher_direct": "The normal at a local minimum of the Fisher divergence itself, which IRLS "
    "does not find.",
    "laplace": "The normal at the posterior's mode, with the curvature there.",
    "ep": "Expectation propagation, which matches moments one observation at a time.",
    "fisher_refined": "The exact IRLS fit, with its moments corrected by importance sampling.",
    "fisher_corrected": "The exact IRLS fit, with its moments corrected by a series expansion "
    "and no sampling.",
    "score_based": "The normal that batch and match finds for the score-based divergence, which "
    "weights the Fisher divergence by the fit's covariance.",
    "auto": "The default of fit_formula: it checks the exact IRLS fit, and moves on to importance "
    "sampling and then to Hamiltonian chains until a check passes.",
    "hmc": "Hamiltonian Monte Carlo (HMC), with 32 chains.",
    "mcmc": "One long Metropolis–Hastings chain (MCMC), as the paper uses for the truth.",
    "importance": "Importance sampling from a proposal that is adapted to the posterior.",
}


def described(method: Method) -> str:
    if not method.built_in:
        return f"Your function {method.function.split('/')[-1]}."
    if method.is_own:
        return f"Your variant of {method.name}. {DESCRIPTIONS[method.name]}"
    return DESCRIPTIONS[method.name]
