"""How much arithmetic the built-in model does, and how much a core can do. For x86-64 with AVX2.

The count comes from Valgrind, so it needs no hardware counters.
"""

import pickle
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.library import LIBRARY, Setup

COUNTED_STEPS = 10
ARITHMETIC = re.compile(
    r"^ *([0-9a-f]+):\s+v(add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s.*%([xy])mm\d+$", re.M
)
# A bare interpreter, since NumPy is slow to start under Valgrind.
REPLAY = """
import ctypes, pickle, sys
buffers = map(ctypes.create_string_buffer, pickle.load(sys.stdin.buffer))
ctypes.CDLL(sys.argv[1]).cloud_advance_avx2(*buffers)
"""
MULTIPLY_ADDS = r"""
#include <stdio.h>
#include <time.h>
typedef double vec __attribute__((vector_size(__BIGGEST_ALIGNMENT__)));
enum { CHAINS = 12, ROUNDS = 100000000, LANES = sizeof(vec) / sizeof(double) };
volatile vec sums[CHAINS];
int main(void) {
    vec sum[CHAINS];
    for (int c = 0; c < CHAINS; c++) sum[c] = sums[c];
    const clock_t start = clock();
    for (int round = 0; round < ROUNDS; round++)
        for (int c = 0; c < CHAINS; c++) sum[c] = 0.5 * sum[c] + 1;
    for (int c = 0; c < CHAINS; c++) sums[c] = sum[c];
    printf("%g", 2.0 * LANES * CHAINS * ROUNDS * CLOCKS_PER_SEC / (clock() - start));
}
"""


def peak_rate(scratch: Path) -> float:
    """Operations a second in a loop of nothing but independent multiply-adds."""
    program = scratch / "peak"
    build = ["cc", "-O3", "-march=native", "-xc", "-", "-o", program]
    subprocess.run(build, input=MULTIPLY_ADDS, text=True, check=True)
    return max(float(subprocess.check_output(program)) for _ in range(3))


def operations(model: BuiltinModel, scratch: Path) -> float:
    """In one run, with a multiply-add as two. Every step does the same, whatever the state."""
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", LIBRARY], text=True)
    executed = _executed(_arguments(model), scratch / "profile")
    total = 0
    for address, operation, packing, register in ARITHMETIC.findall(listing):
        lanes = 1 if packing == "s" else {"x": 2, "y": 4}[register]
        total += executed[int(address, 16)] * lanes * (2 if operation.startswith("f") else 1)
    return total / COUNTED_STEPS * model.integrator.stepping.steps


def _arguments(model: BuiltinModel) -> list[bytes]:
    """What the core is called with."""
    integrator, kernel, caught = model.integrator, model.integrator.kernel, []

    def catch(setup: Setup, *arrays: object) -> int:
        caught.extend(map(bytes, (setup, *arrays)))
        return setup.steps

    integrator.kernel = kernel._replace(advance=catch)
    model.forecast(seconds=COUNTED_STEPS * integrator.stepping.time_step)
    integrator.kernel = kernel
    return caught


def _executed(arguments: list[bytes], profile: Path) -> Counter[int]:
    """How often each of the library's instructions ran, by address."""
    valgrind = ["valgrind", "-q", "--tool=callgrind", f"--callgrind-out-file={profile}"]
    valgrind += ["--dump-instr=yes", "--compress-pos=no", "--compress-strings=no"]
    replay = [sys.executable, "-S", "-c", REPLAY, LIBRARY]
    subprocess.run([*valgrind, *replay], input=pickle.dumps(arguments), check=True)
    counts: Counter[int] = Counter()
    inside = False
    for line in profile.read_text().splitlines():
        if line.startswith("ob="):
            inside = line.endswith(LIBRARY.name)
        elif inside and line.startswith("0x"):
            address, _, count = line.split()
            counts[int(address, 16)] += int(count)
    return counts
