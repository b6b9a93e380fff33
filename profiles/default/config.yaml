# Snakemake applies this profile by itself, also under --profile profiles/slurm, where it would
# override the cluster's settings. So it must set no cores, jobs or default-resources.
scheduler: greedy
rerun-incomplete: true
# Compare an input that was merely touched by its checksum, whatever its size.
max-checksum-file-size: 1000000000000
