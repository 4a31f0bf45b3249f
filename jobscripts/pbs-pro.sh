#!/bin/bash
#PBS -N wxctl
#PBS -l select=2:ncpus=64:mpiprocs=64
#PBS -l place=scatter
#PBS -l walltime=06:00:00
#PBS -S /bin/bash
#PBS -j oe
#PBS -V

# Submit this with qsub. It submits itself again until the campaign is done.

# The job inherits the modules of the shell that submits it; or load them here.

case_file=case.toml
out=out
deadline=21540 # seconds; keep it a little below the time limit above
wxctl=(wxctl)
export OMP_NUM_THREADS=1

cd "${PBS_O_WORKDIR:-.}" || exit 1
trap : USR1 # a warning meant for the ranks
# If cancelled, wait while the ranks tidy up, and submit nothing. At the time limit, go on.
expired=0
trap '((SECONDS < deadline + 55)) && exit 143; expired=1' TERM
kept() { "${wxctl[@]}" status "$out" 2>/dev/null | grep '^kept:.*[1-9]'; }
before=$(kept)

launch=(mpiexec -n 128)
# Reach the other nodes through PBS, which needs no ssh. A setting of your own comes first.
if [[ -d $TMPDIR ]] && command -v pbs_tmrsh >/dev/null; then
  agent=$TMPDIR/wxctl-rsh
  cat >"$agent" <<'END'
#!/bin/sh
host=$1
shift
exec pbs_tmrsh "$host" /bin/sh -c 'export WXCTL_PBS_TASK="$PBS_NODENUM $PBS_TASKNUM"; '"$*"
END
  chmod +x "$agent"
  launch=(env
    "OMPI_MCA_plm_rsh_agent=${OMPI_MCA_plm_rsh_agent:-/bin/sh $agent}"
    "OMPI_MCA_plm_rsh_no_tree_spawn=${OMPI_MCA_plm_rsh_no_tree_spawn:-1}"
    "OMPI_MCA_orte_leave_session_attached=${OMPI_MCA_orte_leave_session_attached:-1}"
    "PRTE_MCA_plm_ssh_agent=${PRTE_MCA_plm_ssh_agent:-/bin/sh $agent}"
    "PRTE_MCA_plm_ssh_no_tree_spawn=${PRTE_MCA_plm_ssh_no_tree_spawn:-1}"
    "PRTE_MCA_prte_leave_session_attached=${PRTE_MCA_prte_leave_session_attached:-1}"
    "HYDRA_LAUNCHER=${HYDRA_LAUNCHER:-rsh}"
    "HYDRA_LAUNCHER_EXEC=${HYDRA_LAUNCHER_EXEC:-$agent}"
    "${launch[@]}")
fi
"${launch[@]}" "${wxctl[@]}" run "$case_file" --out "$out" \
  --deadline $((deadline > SECONDS ? deadline - SECONDS : 0))
status=$?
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
export WXCTL_FRUITLESS_JOBS=$fruitless
qsub ${PBS_O_QUEUE:+-q "$PBS_O_QUEUE"} "$0" && exit
cat >&2 <<'END'
The campaign is not done, and this job could not submit the next. Finished runs are kept.
On a login node, queue a chain of jobs instead. With this script as job.sh, ten are queued by
  id=; for n in $(seq 10); do id=$(qsub ${id:+-W} ${id:+depend=afterany:$id} job.sh); done
END
exit 75
