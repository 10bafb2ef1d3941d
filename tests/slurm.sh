#!/usr/bin/env bash
# Starts a one-node Slurm on loopback, and checks that a resumed sweep through it equals a local one.
# It needs root on Debian, and installs the packages that it lacks.
set -euo pipefail
bin=$(realpath "$1")
if ! command -v slurmctld slurmd >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends slurmctld slurmd slurm-client munge
fi
work=$(mktemp -d)
chmod 755 "$work"
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$work"' EXIT
cd "$work"
node=$(hostname -s)
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=ccdm
SlurmctldHost=$node(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=main Nodes=$node Default=YES State=UP
CONF
mkdir state spool
mungekey --create --keyfile=munge.key
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" >munge.log 2>&1 &
sleep 1
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D -N "$node" >slurmd.log 2>&1 &
for _ in $(seq 30); do
    [ "$(timeout 2 sinfo -h -o %T 2>/dev/null)" = idle ] && ready=1 && break
    sleep 1
done
[ -n "${ready:-}" ] || { tail ./*.log; echo "Slurm did not start." >&2; exit 1; }

sweep=(--multirun system=l96 K=20 N=20 filter=ccdm,enkf)
on_slurm=(timeout 300 "$bin/ccdm-run" "${sweep[@]}" out=slurm hydra/launcher=slurm jobs=2)
"$bin/ccdm-run" "${sweep[@]}" 'seed=range(3)' out=local
"${on_slurm[@]}" 'seed=range(2)'
"${on_slurm[@]}" 'seed=range(3)' | tee resumed.log
grep -q "4 of 6 run(s) were already finished" resumed.log
"$bin/python" - <<'PYTHON'
import pandas as pd

local, slurm = (pd.read_csv(f"{out}/summary.csv").drop(columns="seconds") for out in ("local", "slurm"))
pd.testing.assert_frame_equal(local, slurm, check_exact=True)
print(f"The {len(slurm)} runs through Slurm equal the local ones.")
PYTHON
