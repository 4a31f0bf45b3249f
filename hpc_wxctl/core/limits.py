"""Every limit on size, nesting and count. Each is checked before a model run is spent."""

MIB = 2**20

CASE_BYTES = 8 * MIB
CASE_TABLES = 10_000  # in one list, such as [[problems]]
NESTING = 32  # of a case file's brackets, and the parts of a dotted key
WORD_LENGTH = 200  # of a number, a bare key or a unit
NAME_BYTES = 120  # of a problem: file systems allow 255, and figures add to the name
TEXT_BYTES = 64 * MIB
NAMELIST_BYTES = 1 * MIB
ARRAY_VALUES = 250_000_000  # 2 GB in double precision
SCALE_CELLS = 250_000_000  # each process holds the controlled variables whole
NESTED_DOMAINS = 100
MEMBERS = 10_000  # planned with, and as many held out
BUILTIN_CELLS = 50_000_000  # at about 700 bytes each
BUILTIN_STEPS = 100_000_000
BINDING_ROWS = 12_000  # without PETSc's solver: their Gram matrix takes 1.2 GB on every rank
PULSES = 1_000  # of a steady rate: a model pauses for each
OUTPUT_VALUES = 10_000_000  # of one sliding window, each of which may be a row of a goal
SITES = 200  # that a problem may ask for: each choice of them is a dense problem
OVERLAPPING_CONTROLS = 10_000  # of a basis, whose Gram matrix is held whole
