"""The levels of CPU that kernels can be precompiled for, and which of them a CPU can run.

The x86-64 levels are those of the System V ABI. Each has all the instructions of the one before.
"""

_V2 = frozenset({"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"})
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}

LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2, "generic": frozenset[str]()}
"""The features that each needs, as LLVM names both, fastest first.

``generic`` is what every CPU of the machine's architecture has, whichever that is.
"""


def runnable(cpu: str, features: str) -> list[str]:
    """The levels whose code may run where numba compiles for this CPU, fastest first.

    ``features`` is LLVM's list, such as ``+avx,-avx2``. It leaves out those that the operating
    system or a hypervisor has turned off, which the name of the CPU would not show.
    """
    present = {name[1:] for name in features.split(",") if name.startswith("+")}
    if cpu in LEVELS and not features:  # numba was told to compile for a level
        present = set(LEVELS[cpu])
    return [level for level, needed in LEVELS.items() if needed <= present]
