"""This process's memory, as Linux reports it."""

import re
from pathlib import Path


def resident_megabytes(field: str = "VmRSS") -> float:
    """Now, or at its peak with the field `VmHWM`."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
