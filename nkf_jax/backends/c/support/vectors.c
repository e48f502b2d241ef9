/* A vector of floats as wide as the target has, and the arithmetic on it.
   Define NKF_LANES as 1 for plain C11 with no compiler extensions. */

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(NKF_LANES)
#define LANES NKF_LANES
#elif !defined(__GNUC__) && !defined(__clang__)
#define LANES 1
#elif !defined(__OPTIMIZE__) /* every value then has stack space of its own */
#define LANES 1
#elif defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif

#define WIDEST 16
#define ALIGNED _Alignas(64)

#if LANES == 1

#define INLINE static inline
#define NOINLINE
#define UNROLLED
#define NOT_UNROLLED
#define IN_PAIRS
#define IN_FOURS
#define WHOLE_LOOP
#define USUALLY(x) (x)
typedef float vec;

INLINE vec splat(float x) { return x; }
INLINE vec v_if_lt(vec a, vec b, vec yes, vec no) { return a < b ? yes : no; }
INLINE vec v_if_le(vec a, vec b, vec yes, vec no) { return a <= b ? yes : no; }
INLINE vec v_if_eq(vec a, vec b, vec yes, vec no) { return a == b ? yes : no; }
#define v_abs fabsf
#define v_sqrt sqrtf
#define v_exp expf
#define v_log logf
#define v_floor floorf
INLINE vec broadcast(const float *from) { return *from; }
INLINE vec v_larger(vec a, vec b) { return a > b ? a : b; }
INLINE vec v_smaller(vec a, vec b) { return a < b ? a : b; }

#else

#if defined(__clang__)
#pragma clang fp contract(fast)
#define UNROLLED _Pragma("unroll")
#define NOT_UNROLLED _Pragma("nounroll")
#define IN_PAIRS NOT_UNROLLED /* pairs are slower in WebAssembly */
#define IN_FOURS _Pragma("unroll 4")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#define NOT_UNROLLED _Pragma("GCC unroll 1")
#define IN_PAIRS _Pragma("GCC unroll 2")
#define IN_FOURS _Pragma("GCC unroll 4")
#endif
/* Stops a compiler from taking a short loop's copies out of it, as calls of memcpy. */
#define WHOLE_LOOP __asm__ volatile("")
#define USUALLY(x) __builtin_expect(x, 1)
#define INLINE static inline __attribute__((always_inline, unused))
#define NOINLINE __attribute__((noinline, unused))
typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t ivec __attribute__((vector_size(4 * LANES)));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES)));

#define splat(x) ((float)(x) - (vec){0})

/* With no arithmetic on floats, since the bits may be an integer's. */
INLINE vec broadcast(const float *from) {
    int32_t bits;
    memcpy(&bits, from, sizeof bits);
    return (vec)((ivec){0} + bits);
}

#if LANES == 16 && defined(__AVX512F__)
#include <immintrin.h>
#define X86(name) _mm512_##name##_ps
#define WHERE(a, test, b, code, yes, no) _mm512_mask_blend_ps(_mm512_cmp_ps_mask(a, b, code), no, yes)
#elif LANES == 8 && defined(__AVX__)
#include <immintrin.h>
#define X86(name) _mm256_##name##_ps
#define WHERE(a, test, b, code, yes, no) _mm256_blendv_ps(no, yes, _mm256_cmp_ps(a, b, code))
#else
#if LANES == 4 && defined(__SSE2__)
#include <emmintrin.h>
#define X86(name) _mm_##name##_ps
#elif LANES == 4 && defined(__aarch64__)
#include <arm_neon.h>
#endif
#define WHERE(a, test, b, code, yes, no) (vec)(((a test b) & (ivec)yes) | (~(a test b) & (ivec)no))
#endif

INLINE vec v_if_lt(vec a, vec b, vec yes, vec no) { return WHERE(a, <, b, _CMP_LT_OQ, yes, no); }
INLINE vec v_if_le(vec a, vec b, vec yes, vec no) { return WHERE(a, <=, b, _CMP_LE_OQ, yes, no); }
INLINE vec v_if_eq(vec a, vec b, vec yes, vec no) { return WHERE(a, ==, b, _CMP_EQ_OQ, yes, no); }
INLINE vec v_abs(vec x) { return (vec)((ivec)x & 0x7fffffff); }

/* Where an operand is NaN, these give their second. */
#ifdef X86
INLINE vec v_larger(vec a, vec b) { return X86(max)(a, b); }
INLINE vec v_smaller(vec a, vec b) { return X86(min)(a, b); }
#else
INLINE vec v_larger(vec a, vec b) { return v_if_lt(b, a, a, b); }
INLINE vec v_smaller(vec a, vec b) { return v_if_lt(a, b, a, b); }
#endif

INLINE vec v_sqrt(vec x) {
#if defined(X86)
    return X86(sqrt)(x);
#elif LANES == 4 && defined(__aarch64__)
    return vsqrtq_f32(x);
#elif LANES == 4 && defined(__wasm_simd128__)
    return __builtin_wasm_sqrt_f32x4(x);
#else
    for (int lane = 0; lane < LANES; lane++) x[lane] = sqrtf(x[lane]);
    return x;
#endif
}

INLINE vec v_floor(vec x) {
    const vec small = v_if_lt(v_abs(x), splat(8388608), x, splat(0));
    const vec whole = __builtin_convertvector(__builtin_convertvector(small, ivec), vec);
    return v_if_eq(small, x, v_if_lt(x, whole, whole - 1, whole), x);
}

/* 2^n * e^r, with r within half of log 2 from 0. The clamp leaves room for 0 and infinity. */
INLINE vec v_exp(vec x) {
    x = v_smaller(splat(89), v_larger(splat(-88), x));
    const ivec exponent = __builtin_convertvector(v_smaller(x * 1.44269504f + 127.5f, splat(254)), ivec);
    const vec n = __builtin_convertvector(exponent - 127, vec);
    const vec r = x - n * 0.693359375f + n * 2.12194440e-4f;
    const vec high = 1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f)));
    return (1 + r * (1 + r * (0.5f + r * high))) * (vec)((uvec)exponent << 23);
}

/* n log 2 + 2 atanh((m - 1) / (m + 1)), with m between the roots of 1/2 and 2. */
INLINE vec v_log(vec x) {
    const ivec n = (ivec)((uvec)x - 0x3f3504f3u) >> 23;
    const vec m = (vec)((uvec)x - ((uvec)n << 23));
    const vec s = (m - 1) / (m + 1), z = s * s;
    const vec series = 2 + z * (2 / 3.0f + z * (2 / 5.0f + z * (2 / 7.0f)));
    /* At 0 and at infinity the result is scaled by infinity. A lane of set bits is a NaN. */
    const ivec edge = ((x < FLT_MIN) | (x > FLT_MAX)) & 0x7f800000;
    const vec whole = __builtin_convertvector(n, vec) * 0.693147181f + s * series;
    return (vec)((ivec)(whole * v_larger((vec)edge, splat(1))) | ~(x >= 0));
}

#endif

/* GCC would otherwise load or compute a vector where it is used, whatever the order here. */
INLINE vec held(vec x) {
#if defined(X86) && !defined(__clang__)
    __asm__ volatile("" : "+v"(x));
#endif
    return x;
}

/* A minimax fit on [-7, 7], within about a millionth. Up to 4 at once, step by step. */
INLINE void v_tanhs(vec *x, int count) {
    static const float above[] = {856.068802f, 6947.66961f}, below[] = {3171.91204f, 6947.66961f};
    vec z[4], p[4], q[4];
    UNROLLED for (int i = 0; i < count; i++) {
        x[i] = v_smaller(splat(7), v_larger(splat(-7), x[i]));
        z[i] = held(x[i] * x[i]);
        p[i] = 0.0277461417f * z[i] + 15.9285179f, q[i] = z[i] + 146.941305f;
    }
    UNROLLED for (int k = 0; k < 2; k++)
        UNROLLED for (int i = 0; i < count; i++)
            p[i] = held(p[i] * z[i] + above[k]), q[i] = held(q[i] * z[i] + below[k]);
    UNROLLED for (int i = 0; i < count; i++) x[i] = x[i] * p[i] / q[i];
}

INLINE vec v_tanh(vec x) {
    v_tanhs(&x, 1);
    return x;
}

INLINE vec v_max(vec a, vec b) { return v_if_eq(a, a, v_larger(a, b), a); }
INLINE vec v_min(vec a, vec b) { return v_if_eq(a, a, v_smaller(a, b), a); }
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_if_ne(vec a, vec b, vec yes, vec no) { return v_if_eq(a, b, no, yes); }
INLINE vec v_lt(vec a, vec b) { return v_if_lt(a, b, splat(1), splat(0)); }
INLINE vec v_le(vec a, vec b) { return v_if_le(a, b, splat(1), splat(0)); }
INLINE vec v_eq(vec a, vec b) { return v_if_eq(a, b, splat(1), splat(0)); }
INLINE vec v_ne(vec a, vec b) { return v_if_ne(a, b, splat(1), splat(0)); }

#if LANES == 1
typedef float unaligned;
#else
typedef float unaligned __attribute__((vector_size(4 * LANES), aligned(4)));
#endif
#define load(from) ((vec) * (const unaligned *)(from))
/* The offset of lane i, given that of each block. */
#define IN_BLOCKS(offsets) ((offsets)[(unsigned)i / WIDEST] + (unsigned)i % WIDEST)
#define store(to, x) (*(unaligned *)(to) = (x))

/* In long silence, averages decay into denormal numbers, which many cores are slow at.
   These make them zero for the length of a call, and leave the caller's mode as it was. */
#define FLUSHES_DENORMALS 1
#if LANES > 1 && defined(__SSE2__)
INLINE uint64_t flush_denormals(void) {
    const unsigned mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(mode | 0x8040);
    return mode;
}
INLINE void restore_denormals(uint64_t mode) { __builtin_ia32_ldmxcsr((unsigned)mode); }
#elif LANES > 1 && defined(__aarch64__)
INLINE void restore_denormals(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory"); }
INLINE uint64_t flush_denormals(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    restore_denormals(mode | 1u << 24);
    return mode;
}
#elif LANES > 1 && defined(__arm__) && defined(__ARM_FP)
INLINE void restore_denormals(uint64_t mode) {
    __asm__ volatile("vmsr fpscr, %0" : : "r"((uint32_t)mode) : "memory");
}
INLINE uint64_t flush_denormals(void) {
    uint32_t mode;
    __asm__ volatile("vmrs %0, fpscr" : "=r"(mode));
    restore_denormals(mode | 1u << 24);
    return mode;
}
#else
/* WebAssembly and plain C have no such mode, so live.c keeps the state clear of them. */
#undef FLUSHES_DENORMALS
#define FLUSHES_DENORMALS 0
INLINE uint64_t flush_denormals(void) { return 0; }
INLINE void restore_denormals(uint64_t mode) { (void)mode; }
#endif
