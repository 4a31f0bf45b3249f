/* Which of the compiled instruction sets this processor has. */
#include "cloud.h"

void cloud_interface_2(void) {}

const char *cloud_instruction_sets(void) {
#ifdef CLOUD_X86_VARIANTS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? "avx512 avx2 baseline" : "avx2 baseline";
#endif
    return "baseline";
}
