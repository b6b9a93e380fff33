"""Tables, figures and the report: a rule for each summary in the plan."""

for name, summary in PLAN.summaries.items():
    stage = SummaryStage(name)

    rule:
        name:
            name
        input:
            stage.inputs,
        output:
            outputs(summary),
        log:
            stage.log,
        params:
            recipe=stage.recipe,
        localrule: LIGHT
        resources:
            mem_mb=stage.megabytes,
            runtime=stage.minutes,
        conda:
            "../../envs/summaries.yaml"
        shell:
            "{PYTHON:q} {SCRIPTS:q}/summarise.py {params.recipe:q} 2>&1 | tee {log:q} >&2"
