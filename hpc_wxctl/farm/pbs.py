"""Reaching the other nodes of a PBS Pro job through PBS itself, where MPI would use ssh.

That needs no login on the nodes. PBS also gives the processes their `$TMPDIR`, and ends them with
the job.
"""

import shutil
from collections.abc import Mapping
from pathlib import Path

from hpc_wxctl.farm.allocation import short_name
from hpc_wxctl.farm.placement import this_node

# Launchers write their command for a remote shell, and pbs_tmrsh starts none. The task's numbers
# are kept aside, since MPICH overwrites them with the first node's.
AGENT = """#!/bin/sh
host=$1
shift
exec pbs_tmrsh "$host" /bin/sh -c 'export WXCTL_PBS_TASK="$PBS_NODENUM $PBS_TASKNUM"; '"$*"
"""
AGENT_NAME = "wxctl-rsh"


def agent_settings(agent: str) -> dict[str, str]:
    """The variables by which Open MPI 4, Open MPI 5 and MPICH call the script at that path."""
    # Open MPI looks for its agent's first word on every node, and the script is on one only.
    # Its daemons must stay attached, since PBS ends a task whose first process leaves.
    return {
        "OMPI_MCA_plm_rsh_agent": f"/bin/sh {agent}",
        "OMPI_MCA_plm_rsh_no_tree_spawn": "1",
        "OMPI_MCA_orte_leave_session_attached": "1",
        "PRTE_MCA_plm_ssh_agent": f"/bin/sh {agent}",
        "PRTE_MCA_plm_ssh_no_tree_spawn": "1",
        "PRTE_MCA_prte_leave_session_attached": "1",
        "HYDRA_LAUNCHER": "rsh",
        "HYDRA_LAUNCHER_EXEC": agent,
    }


def through_pbs(variables: Mapping[str, str]) -> dict[str, str]:
    """The variables with which a launcher uses the agent, if PBS Pro started this process.

    The agent is put on this node. Settings of the user's own are left as they are.
    """
    in_job = {"PBS_TASKNUM", "PBS_NODEFILE", "TMPDIR"} <= variables.keys()
    if not (in_job and Path(variables["PBS_NODEFILE"]).is_file() and shutil.which("pbs_tmrsh")):
        return {}
    numbers = variables.get("WXCTL_PBS_TASK", "").split()
    first = Path(variables["PBS_NODEFILE"]).read_text("utf-8").partition("\n")[0]
    if not numbers and short_name(first) != short_name(this_node()):  # ssh started it
        return {}
    agent = Path(variables["TMPDIR"], AGENT_NAME)
    if not agent.exists():
        agent.write_text(AGENT, encoding="utf-8")
        agent.chmod(0o700)
    settings = {k: variables.get(k, v) for k, v in agent_settings(str(agent)).items()}
    return settings | dict(zip(("PBS_NODENUM", "PBS_TASKNUM"), numbers, strict=False))
