"""``python -m tests.fuzz [libFuzzer's options] [a saved input]``, which ``make fuzz`` runs.

It runs atheris on every decoder, with bounds checks in the kernels and a cap on memory. It forges
frames with a valid checksum and arbitrary parameters, designs and counters. The default run is
short and seeded; ``make fuzz FUZZ_ROUNDS=100`` takes a hundred seeds. A failing input is saved
under ``.tools/fuzz/``, and is replayed by giving its path.
"""

import inspect
import os
import random
import resource
import shutil
import sys
import warnings
from pathlib import Path

import atheris

_FOLDER = Path(".tools/fuzz")
_MEMORY = 3 << 30
_SEEDS, _SEED_BYTES = 1500, 192


def check_bounds():
    """Call this before numba is imported. The kernels that it gives have a cache of their own."""
    os.environ.update(
        NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(_FOLDER / "kernels"), OPENBLAS_NUM_THREADS="1"
    )
    from beam_sketches.core import jit

    u64 = jit.u64

    def load(data, at):
        word = u64(0)
        for i in range(8):
            word |= u64(data[at + u64(i)]) << u64(8 * i)
        return word

    jit._load = jit.helper(load)  # numba cannot check the raw load that this replaces


def _instrument(module):
    """Trace the module's plain Python. numba could not compile a traced kernel or helper."""
    classes = [x for x in vars(module).values() if inspect.isclass(x)]
    for scope in [module, *classes]:
        for member in vars(scope).values():
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            if inspect.isfunction(function):
                function = inspect.unwrap(function)
                ours = function.__code__.co_filename == module.__file__
                if ours and not inspect.getsource(function).startswith("@helper"):
                    atheris.instrument_func(function)


def _fresh_corpus(rng):
    corpus = _FOLDER / "corpus"
    shutil.rmtree(corpus, ignore_errors=True)
    corpus.mkdir()
    for number in range(_SEEDS):
        (corpus / str(number)).write_bytes(rng.randbytes(_SEED_BYTES))
    return corpus


def main():
    check_bounds()
    from tests.fuzz import targets

    for name, module in sorted(sys.modules.items()):
        if name.startswith("beam_sketches.") and not name.endswith((".jit", ".kernel_cache")):
            _instrument(module)
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
    _FOLDER.mkdir(parents=True, exist_ok=True)
    options = ["-timeout=60", "-reload=0", f"-artifact_prefix={_FOLDER}/", *sys.argv[1:]]
    if all(option.startswith("-") for option in options):
        seeds = [option for option in options if option.startswith("-seed=")]
        options.append(str(_fresh_corpus(random.Random("".join(seeds)))))
    atheris.Setup([sys.argv[0], *options], targets.run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
