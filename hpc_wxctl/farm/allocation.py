"""The nodes and cores that a scheduler has given this job."""

import re
import subprocess
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpc_wxctl.core.errors import InputError

JOB_IDS = ("SLURM_JOB_ID", "PBS_JOBID", "PJM_JOBID", "LSB_JOBID", "JOB_ID")
NODE_COUNTS = ("SLURM_JOB_NUM_NODES", "PJM_NODE", "NHOSTS")  # the last is Grid Engine's


def allocation(variables: Mapping[str, str], ranks: int, own_cores: int) -> dict[str, int]:
    """The cores on each node of this Slurm or PBS job. Outside one, nothing."""
    try:
        if "SLURM_JOB_NODELIST" in variables and "SLURM_JOB_CPUS_PER_NODE" in variables:
            nodes = _slurm_nodes(variables["SLURM_JOB_NODELIST"])
            return dict(zip(nodes, _slurm_cores(variables), strict=True))
        lines = _pbs_lines(variables)
        return _pbs_granted(variables, lines) or _pbs_inferred(variables, lines, ranks, own_cores)
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        raise InputError(f"cannot tell which nodes this job has: {error}") from None


def idle_nodes(variables: Mapping[str, str], used: Sequence[str]) -> str | None:
    """A sentence, if this job has more nodes than those used.

    Nodes are counted and not matched, since a scheduler may know one by another name.
    """
    counts = [int(variables[name]) for name in NODE_COUNTS if variables.get(name, "").isdecimal()]
    counts += [
        len(_slurm_cores(variables)),
        len(set(variables.get("LSB_MCPU_HOSTS", "").split()[::2])),
    ]
    if Path(variables.get("PBS_NODEFILE", "")).is_file():
        counts.append(len(_pbs_lines(variables)))
    names = list({short_name(node): None for node in used})
    if len(names) >= max(counts):
        return None
    listed = ", ".join(names[:3]) + ", …" * (len(names) > 3)
    return f"this job has {max(counts)} nodes but uses only {len(names)} ({listed})"


def short_name(node: str) -> str:
    return node.partition(".")[0]


def _slurm_nodes(nodelist: str) -> list[str]:
    if "[" not in nodelist:
        return nodelist.split(",")
    query = ["scontrol", "show", "hostnames", nodelist]
    return subprocess.check_output(query, text=True, timeout=60).split()


def _slurm_cores(variables: Mapping[str, str]) -> list[int]:
    counts = re.findall(r"(\d+)(?:\(x(\d+)\))?", variables.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return [int(count) for count, times in counts for _ in range(int(times or 1))]


def _pbs_lines(variables: Mapping[str, str]) -> Counter[str]:
    """How often the node file names each node: once a core in Torque, once a rank in PBS Pro."""
    path = variables.get("PBS_NODEFILE")
    return Counter(Path(path).read_text("utf-8").split() if path else ())


def _pbs_granted(variables: Mapping[str, str], lines: Counter[str]) -> dict[str, int]:
    """The cores that a PBS Pro server says it gave, as in `exec_host = a/0*48+b/0*48`."""
    if not (lines and "NCPUS" in variables and "PBS_JOBID" in variables):
        return {}
    try:
        query = ["qstat", "-f", variables["PBS_JOBID"]]
        job = subprocess.run(query, capture_output=True, errors="replace", timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return {}
    chunks = re.search(r"exec_host = (\S+)", job.replace("\n\t", ""))
    cores: Counter[str] = Counter()
    for node, count in re.findall(r"([^+/:]+)[:\d]*/\d+(?:\*(\d+))?", chunks[1] if chunks else ""):
        cores[short_name(node)] += int(count or 1)
    granted = {node: cores[short_name(node)] for node in lines}
    return granted if all(granted.values()) else {}


def _pbs_inferred(
    variables: Mapping[str, str], lines: Counter[str], ranks: int, own_cores: int
) -> dict[str, int]:
    """The cores by the node file and by `NCPUS`, in which PBS Pro gives those of one chunk."""
    if not lines:
        return {}
    chunk, here = int(variables.get("NCPUS") or 0), next(iter(lines.values()))
    if not chunk:
        each = own_cores if lines.total() == len(lines) else 1
    elif lines.total() == ranks and chunk * here <= own_cores:  # a chunk for each rank
        each = chunk
    else:  # a chunk for each node
        each = max(chunk // here, 1)
    return {node: count * each for node, count in lines.items()}
