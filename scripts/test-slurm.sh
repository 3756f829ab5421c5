#!/usr/bin/env bash
# Runs the job script of docs/large-runs.md under a one-node Slurm of its own: stopped by its time
# limit, submitted again, and compared with an uninterrupted run. Needs root and Debian's slurmctld,
# slurmd, slurm-client, munge and iproute2. The daemons get a network that has only a loopback.
set -euo pipefail
cd "$(dirname "$0")/.."
if [ "${1:-}" != inside ]; then exec unshare --net --uts bash scripts/test-slurm.sh inside; fi
ip link set lo up
hostname localhost

root=$PWD
venv=${VIRTUAL_ENV:-$root/.venv}
data=${SPDESAMPLER_SPE10:-${SPDESAMPLER_SHARED:-$root/../shared}/data/spe10/spe_perm.dat.gz}
# It must outlast the 30 s between two of Slurm's looks at the clock.
problem=${PROBLEM:---levels 2 --rtol 0.004}
work=$(mktemp -d)
daemons=()
finish() {
  local status=$?
  if [ "$status" != 0 ]; then tail -n 15 "$work"/*.log "$work"/*.out || true; fi
  if [ "${#daemons[@]}" = 3 ]; then timeout 10 scancel --user root --signal KILL --full || true; fi
  kill "${daemons[@]}" 2>/dev/null || true
  wait
  rm -rf "$work"
}
trap finish EXIT
cd "$work"
chmod 755 .
mkdir state spool
export SLURM_CONF=$work/slurm.conf SCRATCH=$work
cat >slurm.conf <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=all Nodes=localhost Default=YES
CONF
# With no address but the loopback's, getaddrinfo(AI_ADDRCONFIG) finds nothing, even for that one.
ip address add 127.0.0.2/8 dev lo
mungekey --create --keyfile "$work/munge.key"
munged --foreground --key-file "$work/munge.key" --socket "$work/munge.socket" \
  --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" >munged.log 2>&1 &
daemons+=($!)

await() {
  for _ in $(seq 600); do if eval "$1"; then return; fi; sleep 0.5; done
  echo "Gave up waiting for: $1" >&2
  exit 1
}
await '[ -S munge.socket ]'
slurmctld -D >slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D -N localhost >slurmd.log 2>&1 &
daemons+=($!)
await 'kill -0 "${daemons[1]}" && kill -0 "${daemons[2]}" || exit 1; [ "$(sinfo -ho %T)" = idle ]'
sinfo --version

ln -s "$venv" .venv
ln -s "$root/examples" examples
ln -s "$data" spe_perm.dat
sed -n '/^#!\/bin\/bash/,/^```/p' "$root/docs/large-runs.md" |
  sed "\$d; s/--levels 5 --rtol 0.001/$problem --no-plots/" >job.sh
python=$venv/bin/python
result() {
  "$python" -c 'import sys, spdesampler
r = spdesampler.mlmc.load(sys.argv[1])
print(r.stopped, [level.samples for level in r.levels], f"{r.mean:.10g} {r.standard_error:.8g}")' "$1"
}

size='import spdesampler; print(spdesampler.world().size)'
for case in "none auto 1" "pmix auto 2" "pmix no 1"; do
  read -r type setting expected <<<"$case"
  found=$(SPDESAMPLER_MPI=$setting srun -n 2 --mem-per-cpu 1G --mpi "$type" "$python" -c "$size" | xargs)
  echo "srun --mpi=$type with SPDESAMPLER_MPI=$setting: worlds of $found"
  [ "$found" = "$expected $expected" ]
done

job=$(sbatch --parsable --ntasks 2 --output first.out job.sh)
await '[ -f spe10.h5 ] || [ -z "$(squeue -h)" ]'
scontrol update JobId="$job" TimeLimit=2
await '[ -z "$(squeue -h)" ]'
stopped=$(result spe10.h5)
echo "at the time limit: $stopped"
[[ $stopped = SIGTERM* ]]

sbatch --quiet --ntasks 2 --output second.out job.sh
await '[ -z "$(squeue -h)" ]'
resumed=$(result spe10.h5)
echo "submitted again:   $resumed"

mkdir whole
SCRATCH=$work/whole sbatch --quiet --ntasks 2 --output whole.out job.sh
await '[ -z "$(squeue -h)" ]'
whole=$(result whole/spe10.h5)
echo "uninterrupted:     $whole"
[ "$resumed" = "$whole" ]
