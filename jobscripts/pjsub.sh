#!/bin/bash
#PJM --name "wxctl"
#PJM -L "node=2"
#PJM --mpi "proc=96"
#PJM -L "elapse=06:00:00"
#PJM -j

# This follows Fujitsu's guide, but has not been run on such a machine.
# On a login node, `bash job.sh 10` queues it as ten steps of one job. A step that does not stop
# with status 75, which means that work is left, deletes those after it.
if (($#)); then
  [[ $1 =~ ^[1-9][0-9]*$ ]] || { echo "usage: bash $0 STEPS" >&2 && exit 2; }
  first=$(pjsub --step --sparam "sn=0" "$0")
  echo "$first"
  [[ $first =~ Job\ ([0-9]+)_0 ]] || exit 1
  for ((step = 1; step < $1; step++)); do
    unless="ec!=75:all:$((step - 1))"
    pjsub --step --sparam "jid=${BASH_REMATCH[1]},sn=$step,sd=$unless" "$0" || exit
  done
  exit
fi

# Load any modules here.

case_file=case.toml
out=out
deadline=21540 # seconds; keep it a little below the time limit above
wxctl=(wxctl)
export OMP_NUM_THREADS=1

trap : USR1 # a warning meant for the ranks
# If cancelled, wait while the ranks tidy up, and submit nothing. At the time limit, go on.
expired=0
trap '((SECONDS < deadline + 55)) && exit 143; expired=1' TERM

export WXCTL_NO_MPI=1 # one plain process, which starts each batch of runs as one MPI job
"${wxctl[@]}" run "$case_file" --out "$out" \
  --deadline $((deadline > SECONDS ? deadline - SECONDS : 0))
status=$?
# A long solve is cut short at the deadline, and then the launcher may give a status of its own.
if ((!expired && status != 75 && (status <= 3 || SECONDS < deadline))); then
  exit "$status" # done, or an error that another job would only repeat
fi
exit 75
