#!/bin/bash
# One run on one node, for as many time limits as it takes:
#   sbatch deploy/slurm/run.sbatch problem.toml run.zarr [--set inference.seed=2 ...]
# Shortly before each limit the run saves its progress, and the job goes back into the queue.
# Options given to sbatch, before this file's name, override those below.
#SBATCH --job-name=abcdist
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

usage="usage: sbatch run.sbatch PROBLEM ARCHIVE [--set inference.KEY=VALUE ...]"
problem=${1:?$usage}
archive=${2:?$usage}
shift 2

refuse() {
    echo "error: $1" >&2
    exit 2
}
[[ $archive == *://* ]] && refuse "The archive must be a folder that every node can reach."
# Better now than at the first resume, which can change only [inference].
[[ " $*" =~ [\ =](models|data)\. ]] && refuse "Change models and data in $problem, not by --set."

# The top zarr.json is the last thing that a new archive gets.
if [ -e "$archive/zarr.json" ]; then
    command=(resume "$archive")
else
    command=(run "$problem" --archive "$archive")
fi

out_of_time=false
abcdist "${command[@]}" --workers "${SLURM_CPUS_PER_TASK:-1}" "$@" &
run=$!
trap 'out_of_time=true; kill -TERM "$run"' USR1
trap 'kill -TERM "$run"' TERM

wait "$run"
status=$?
# A signal ends the wait early, while the run is still saving.
while kill -0 "$run" 2>/dev/null; do
    wait "$run"
    status=$?
done

if $out_of_time && [ "$status" -gt 128 ]; then
    if [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_REQUEUES:-20}" ]; then
        echo "Out of time. Job $SLURM_JOB_ID goes back into the queue, to resume $archive." >&2
        scontrol requeue "$SLURM_JOB_ID"
        exit
    fi
    echo "Out of time, and of requeues. Submit the same command again to go on." >&2
fi
exit "$status"
