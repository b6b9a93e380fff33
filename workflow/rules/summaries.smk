# Tables, figures and the report: a rule for each summary in the plan.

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
        localrule: LIGHT
        conda:
            "../../envs/summaries.yaml"
        resources:
            mem_mb=stage.megabytes,
            runtime=stage.minutes,
        params:
            order=stage.order,
        shell:
            command("summarise.py")
