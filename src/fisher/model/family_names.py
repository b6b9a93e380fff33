"""What the families are called, here and in other programs. It loads nothing, for the help."""

# Each has a file of its name in likelihoods/.
FAMILIES = (
    *("binomial", "poisson", "negative_binomial", "gaussian", "student_t", "gamma"),
)  # fmt: skip
# In lower case, and without anything but letters and digits.
SPELLINGS = {
    **dict.fromkeys(("bernoulli", "binary", "logistic"), "binomial"),
    **dict.fromkeys(("negativebinomial", "negbinomial", "negbin", "nb"), "negative_binomial"),
    **dict.fromkeys(("nbinom", "nbinom2", "negbinomial2", "negbinom", "nb2"), "negative_binomial"),
    **dict.fromkeys(("normal", "linear"), "gaussian"),
    **dict.fromkeys(("student", "t", "tfamily"), "student_t"),
}
