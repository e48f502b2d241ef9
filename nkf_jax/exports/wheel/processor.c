/* How wide a build this processor can run, as a place in `LEVELS`. */

#ifdef __x86_64__
#include <cpuid.h>

int nkf_level(void) {
    unsigned a, b, basic, d, extended, unused, saved;
    const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA;
    if (!__get_cpuid(1, &a, &b, &basic, &d) || (basic & needed) != needed) return 0;
    if (!__get_cpuid_count(7, 0, &a, &extended, &unused, &d)) return 0;
    /* The system must also save the wide registers. */
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & 0x06) != 0x06 || !(extended & bit_AVX2)) return 0;
    const unsigned widest = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
    return (saved & 0xe6) == 0xe6 && (extended & widest) == widest ? 2 : 1;
}
#else
int nkf_level(void) { return 0; }
#endif
