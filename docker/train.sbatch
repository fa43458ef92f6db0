#!/bin/bash
# Train a recipe under Slurm, and requeue the job each time that the run pauses. See docs/cluster.md.
#
#   sbatch --nodes=2 docker/train.sbatch RECIPE [a.b=c ...]
#
# Submit it from a folder that every node shares. It reads these variables:
#   APEX_IMAGE   a container image for pyxis; without one, the nodes' `python3` must have the project
#   APEX_MOUNTS  what the container needs besides the current folder, as SOURCE:TARGET,...
#   APEX_MARGIN  seconds before the job's end at which the run saves and pauses (600)
#   MASTER_PORT  the port at which the ranks meet (one made from the job's number)
#
#SBATCH --job-name=apex-composer
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

set -uo pipefail

export FAILED=1 BAD_INPUT=2 PAUSED=75

refuse() {
    echo "error: $*" >&2
    exit "$BAD_INPUT"
}

# A busy controller times out now and then, which must not end a run of days.
patiently() {
    "$@" || { sleep 10 && "$@"; } || { sleep 30 && "$@"; }
}

job_field() {
    SLURM_TIME_FORMAT=%s patiently squeue --noheader --jobs="$SLURM_JOB_ID" --format="$1"
}

# srun's task on each node. It leaves the launcher's status in a file, because srun keeps only the highest:
# one node's pause would hide another's failure.
# shellcheck disable=SC2317  # called in the tasks' shells
run_node() {
    local endings=$1 deadline=$2 ranks=$3 limit=null signalled='' status left
    shift 3
    if [[ ! -d $endings ]]; then
        echo "error: $HOSTNAME cannot see ${endings%/*}. Submit from a folder that every node shares." >&2
        return "$BAD_INPUT"
    fi
    if [[ -n $deadline ]]; then
        left=$((deadline - $(date +%s)))  # only now, as loading the container can take minutes
        limit=$((left > 1 ? left : 1))s
    fi
    trap 'signalled=yes' TERM
    # Slurm signals each rank itself, and twice when it pre-empts, which plain `composer` would not let them survive.
    python3 -m apex_composer.compat.composer_launcher -n "$ranks" --world_size $((SLURM_JOB_NUM_NODES * ranks)) \
        --node_rank "$SLURM_NODEID" --master_addr "$MASTER_ADDR" --master_port "$MASTER_PORT" \
        -m apex_composer.train "$@" "time_limit=$limit"
    status=$?
    # Told to stop while starting up, or killed in the middle of the save: the last checkpoint stands.
    if [[ -n $signalled ]] && ((status > 128)); then
        status=$PAUSED
    fi
    echo "$status" >"$endings/$SLURM_NODEID"
    # Any other status makes srun end the remaining nodes, which would wait for this one until a timeout.
    ((status == PAUSED)) || return "$status"
}

# The job's status from the nodes' and srun's own.
verdict() {
    local step=$1 statuses
    statuses=$(cat "$endings"/* 2>/dev/null)
    if grep -qx "$BAD_INPUT" <<<"$statuses"; then
        return "$BAD_INPUT"
    elif ((step != 0)) || (($(wc -w <<<"$statuses") != SLURM_JOB_NUM_NODES)); then
        return "$FAILED"
    elif grep -qx "$PAUSED" <<<"$statuses"; then
        return "$PAUSED"
    fi
}

[[ -n ${SLURM_JOB_ID:-} && $# -gt 0 ]] || refuse "Usage: sbatch --nodes=N docker/train.sbatch RECIPE [a.b=c ...]"
margin=${APEX_MARGIN:-600}
[[ $margin =~ ^(0|[1-9][0-9]*)$ ]] || refuse "APEX_MARGIN is \`$margin\`, but must be a number of seconds."
ranks=${SLURM_GPUS_PER_NODE:-}
ranks=${ranks##*:}  # h100:8
[[ $ranks =~ ^[1-9][0-9]*$ ]] || refuse "The job has no GPU count. Submit it with --gpus-per-node=N."

end=$(job_field %e) || exit "$FAILED"
deadline=''
if [[ $end =~ ^[0-9]+$ ]]; then  # else the job has no time limit
    deadline=$((end - margin))
    ((deadline > $(date +%s))) ||
        refuse "The job ends within its margin of $margin seconds. Raise --time, or lower APEX_MARGIN."
fi

hosts=$(scontrol show hostnames "$SLURM_JOB_NODELIST") || exit "$FAILED"
export MASTER_ADDR=${hosts%%$'\n'*} MASTER_PORT=${MASTER_PORT:-$((20000 + SLURM_JOB_ID % 10000))}

options=(--ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpu-bind=none --kill-on-bad-exit=1 --export=ALL)
options+=(--wait=0)  # or a site's WaitTime would kill the first node's export once the other nodes have ended
if [[ -n ${APEX_IMAGE:-} ]]; then
    options+=(--container-image="$APEX_IMAGE" --container-workdir="$PWD")
    # By default pyxis leaves out the home folder, which has the credentials, the trackers' logins and the caches.
    options+=(--container-mounts="$PWD:$PWD${APEX_MOUNTS:+,$APEX_MOUNTS}" --container-mount-home)
    options+=(--container-writable)
fi

endings=$(mktemp -d "$PWD/.job-$SLURM_JOB_ID-XXXXXX") || refuse "Cannot write to $PWD. Submit from another folder."
trap 'rm -rf "$endings"' EXIT
trap : TERM  # Slurm ends the tasks as soon as this script is gone, saved or not

srun "${options[@]}" bash -c "$(declare -f run_node); run_node \"\$@\"" node "$endings" "$deadline" "$ranks" "$@"
verdict $?
status=$?

trap '' TERM  # the requeue's own signal must not end `scontrol`
if ((status == PAUSED)); then
    # A job in any other state is one that Slurm is requeuing itself, or that someone has cancelled.
    state=$(job_field %T) || exit "$FAILED"
    if [[ $state == RUNNING ]]; then
        echo "The run has paused. Requeuing job $SLURM_JOB_ID."
        patiently scontrol requeue "$SLURM_JOB_ID" ||
            echo "error: Slurm refused to requeue the job. The same sbatch command resumes the run." >&2
    fi
fi
exit "$status"
