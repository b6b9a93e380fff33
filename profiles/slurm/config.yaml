# snakemake --profile profiles/slurm
# Add your own: --default-resources slurm_account=ACCOUNT slurm_partition=PARTITION
executor: slurm
jobs: 100
local-cores: 2
# Each retry asks for twice the memory and time.
retries: 2
keep-going: true
latency-wait: 60
show-failed-logs: true
# sacct hangs where there is no accounting database; squeue works everywhere.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 10

# As in profiles/default, which --workflow-profile replaces.
scheduler: greedy
rerun-incomplete: true
max-checksum-file-size: 1000000000000
