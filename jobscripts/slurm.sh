#!/bin/bash
#SBATCH --job-name=wxctl
#SBATCH --ntasks=128
#SBATCH --cpus-per-task=1
#SBATCH --threads-per-core=1
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=64
#SBATCH --time=06:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# Submit this with sbatch. It submits itself again until the campaign is done.

# The job inherits the modules of the shell that submits it; or load them here.

case_file=case.toml
out=out
deadline=21540 # seconds; keep it a little below the time limit above
wxctl=(wxctl)
export OMP_NUM_THREADS=1
unset SLURM_THREADS_PER_CORE # or Slurm may bind a launcher's daemon, and all its ranks, to one CPU

trap : USR1 # a warning meant for the ranks
# If cancelled, wait while the ranks tidy up, and submit nothing. At the time limit, go on.
expired=0
trap '((SECONDS < deadline + 55)) && exit 143; expired=1' TERM
kept() { "${wxctl[@]}" status "$out" 2>/dev/null | grep '^kept:.*[1-9]'; }
before=$(kept)

# With --no-kill, a job outlives a dead node and MPI waits for ever; so requeue it, as Slurm would
# without. Two nodes keep watch, since the one that dies may be this script's.
requeue_if_fewer() {
  (($1 > 1)) && [[ $(squeue -h -o %D -j "$SLURM_JOB_ID") =~ ^[0-9]+ ]] || return
  ((BASH_REMATCH[0] < $1)) || return
  echo "A node of this job has died. Finished runs are kept, and the same script resumes."
  scontrol requeue "$SLURM_JOB_ID" || scancel --state=RUNNING "$SLURM_JOB_ID"
}
nodes=${SLURM_JOB_NUM_NODES:-1}
if ((nodes > 1)); then
  export SLURM_OVERLAP=1 # so that no other step waits for this one
  srun --no-kill --nodes=2 --ntasks=2 --ntasks-per-node=1 --mem=0 --gres=none --mpi=none \
    bash -c "$(declare -f requeue_if_fewer); until requeue_if_fewer $nodes; do sleep 30; done" \
    2>/dev/null &
fi

launch=(mpiexec -n 128)
"${launch[@]}" "${wxctl[@]}" run "$case_file" --out "$out" \
  --deadline $((deadline > SECONDS ? deadline - SECONDS : 0))
status=$?
((status != 0)) && requeue_if_fewer "$nodes" && exit "$status"
# A long solve is cut short at the deadline, and then the launcher may give a status of its own.
if ((!expired && status != 75 && (status <= 3 || SECONDS < deadline))); then
  exit "$status" # done, or an error that another job would only repeat
fi

fruitless=0
if [[ $(kept) == "$before" ]]; then
  fruitless=$((${WXCTL_FRUITLESS_JOBS:-0} + 1))
fi
if ((fruitless >= 3)); then
  echo "Three jobs in a row finished no run or solve. Ask for more time." >&2
  exit 1
fi
sbatch --export="ALL,WXCTL_FRUITLESS_JOBS=$fruitless" \
  ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"} \
  ${SLURM_JOB_PARTITION:+"--partition=$SLURM_JOB_PARTITION"} "$0" && exit
cat >&2 <<'END'
The campaign is not done, and this job could not submit the next. Finished runs are kept.
On a login node, queue a chain of jobs instead. With this script as job.sh, ten are queued by
  for n in $(seq 10); do sbatch --dependency=singleton job.sh; done
END
exit 75
