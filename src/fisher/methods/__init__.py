"""The methods: a file each, and a line each in ``registry``.

A method is ``fit(model, seed, *, option=default, ...) -> Estimate``. The annotation of ``model``
says what kind of target it needs. Its options are annotated with the types in ``options``, which
is how ``fisher.fit`` and the study's config check them.
"""
