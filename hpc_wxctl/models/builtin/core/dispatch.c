/* Which of the compiled instruction sets this processor has. */
#include "cloud.h"

void cloud_interface_3(void) {}

#ifdef CLOUD_SINGLE_VARIANTS
#define SINGLE(name) " " name "_single"
#else
#define SINGLE(name) ""
#endif

const char *cloud_instruction_sets(void) {
#ifdef CLOUD_X86_VARIANTS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f")
                   ? "avx512 avx2 baseline" SINGLE("avx512") SINGLE("avx2")
                   : "avx2 baseline" SINGLE("avx2");
#endif
    return "baseline";
}
