from hpc_wxctl.cluster.scaling import Sleeper

__all__ = ["Sleeper"]
