from hpc_wxctl.inputs.text import file_digest

__all__ = ["file_digest"]
