/* What library.py asks before it trusts a library. */

#include "vectors.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif

_Static_assert(sizeof(void *) == sizeof(int64_t), "The wrappers pass an address as a whole number of 64 bits.");

/* The checksum of the sources from which this library was built. */
KERNEL source_checksum(void)
{
    return SOURCE_CHECKSUM;
}

/* The widest vectors that this machine can run: 0 for the baseline, 1 for AVX2 with FMA, and 2 for AVX-512. */
KERNEL widest_vectors(void)
{
#ifdef __x86_64__
    unsigned eax, ebx, ecx, edx;
    const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || (ecx & needed) != needed)
        return 0;
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx))
        return 0;

    /* The operating system must also save the wide registers when it switches threads. These bits say that it does. */
    const unsigned avx_registers = 0x06;
    const unsigned avx512_registers = 0xe6;
    unsigned saved;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if (!(ebx & bit_AVX2) || (saved & avx_registers) != avx_registers)
        return 0;
    if (!(ebx & bit_AVX512F) || (saved & avx512_registers) != avx512_registers)
        return 1;
    return 2;
#else
    return 0;
#endif
}
