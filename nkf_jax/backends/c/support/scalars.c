/* Operations that are rare enough to go a lane at a time: the C library's, and those on integers.
   A lane holds an integer as its bits. The edge values are those of XLA. */

#define LANEWISE_2(name, In, Out, expression)                     \
    INLINE vec v_##name(vec left, vec right) {                    \
        In lefts[LANES], rights[LANES];                           \
        Out results[LANES];                                       \
        memcpy(lefts, &left, sizeof left);                        \
        memcpy(rights, &right, sizeof right);                     \
        for (int lane = 0; lane < LANES; lane++) {                \
            const In a = lefts[lane], b = rights[lane];           \
            results[lane] = (Out)(expression);                    \
            (void)b;                                              \
        }                                                         \
        memcpy(&left, results, sizeof left);                      \
        return left;                                              \
    }
#define LANEWISE_1(name, In, Out, expression)    \
    LANEWISE_2(name##_first, In, Out, expression) \
    INLINE vec v_##name(vec x) { return v_##name##_first(x, x); }

LANEWISE_2(rem, float, float, fmodf(a, b))
LANEWISE_2(pow, float, float, powf(a, b))
LANEWISE_2(atan2, float, float, atan2f(a, b))
LANEWISE_1(sin, float, float, sinf(a))
LANEWISE_1(cos, float, float, cosf(a))
LANEWISE_1(tan, float, float, tanf(a))
LANEWISE_1(atan, float, float, atanf(a))
LANEWISE_1(erf, float, float, erff(a))
LANEWISE_1(erfc, float, float, erfcf(a))

LANEWISE_1(to_int, float, int32_t,
           a >= 0x1p31f ? INT32_MAX : a <= -0x1p31f ? INT32_MIN : a == a ? (int32_t)a : 0)
LANEWISE_1(to_float, int32_t, float, a)
LANEWISE_2(int_add, uint32_t, uint32_t, a + b)
LANEWISE_2(int_sub, uint32_t, uint32_t, a - b)
LANEWISE_2(int_mul, uint32_t, uint32_t, a * b)
LANEWISE_2(int_div, int32_t, uint32_t, b == 0 ? UINT32_MAX : b == -1 ? 0 - (uint32_t)a : (uint32_t)(a / b))
LANEWISE_2(int_rem, int32_t, int32_t, b == 0 ? a : b == -1 ? 0 : a % b)
LANEWISE_2(int_max, int32_t, int32_t, a > b ? a : b)
LANEWISE_2(int_min, int32_t, int32_t, a < b ? a : b)
LANEWISE_2(int_and, uint32_t, uint32_t, a & b)
LANEWISE_2(int_or, uint32_t, uint32_t, a | b)
LANEWISE_2(int_xor, uint32_t, uint32_t, a ^ b)
LANEWISE_2(int_lt, int32_t, float, a < b)
LANEWISE_2(int_le, int32_t, float, a <= b)
LANEWISE_2(int_eq, int32_t, float, a == b)
LANEWISE_2(int_ne, int32_t, float, a != b)

INLINE vec v_int_of_halves(vec upper, vec lower) {
    return v_int_add(v_to_int(upper * 65536), v_to_int(lower));
}
