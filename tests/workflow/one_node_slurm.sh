#!/usr/bin/env bash
# one_node_slurm.sh FOLDER: serve a one-node SLURM until standard input closes.
# Run it as root under `unshare --net --mount`, so that it meets no other SLURM and no network.
set -euo pipefail
folder=$1
node=$(hostname -s)
mkdir -p "$folder/etc" "$folder/controller" "$folder/node"
cd "$folder"

ip link set lo up
# SLURM's address look-ups find nothing on a machine whose only address is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

cat > etc/slurm.conf <<END
ClusterName=test
SlurmUser=root
SlurmctldHost=$node(127.0.0.1)
NodeName=$node NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
SlurmdParameters=config_overrides
PartitionName=first Nodes=$node Default=YES
PartitionName=second Nodes=$node
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/controller
SlurmctldPidFile=$folder/controller.pid
SlurmdSpoolDir=$folder/node
SlurmdPidFile=$folder/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=1
JobAcctGatherParams=OverMemoryKill
SchedulerParameters=batch_sched_delay=0
MinJobAge=3600
END
# Not by SLURM_CONF, which Snakemake removes inside a job.
mount --bind etc /etc/slurm

wait_for() {
  for _ in {1..150}; do "$@" && return; sleep 0.2; done
  cat ./*.log >&2
  exit 1
}
is_idle() { [[ $(sinfo --noheader --partition first --format %t 2> /dev/null) == idle ]]; }
is_empty() { [[ -z $(squeue --noheader) ]]; }
trap 'kill $(jobs -p); wait' EXIT

mungekey --create --keyfile munge.key
munged --foreground --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
  --pid-file "$folder/munge.pid" --seed-file "$folder/munge.seed" &> munge.log &
wait_for test -S munge.socket
slurmctld -D &> controller.log &
slurmd -D &> node.log &
wait_for is_idle
echo ready

read -r _ || true
scancel --user root
wait_for is_empty
