/* What generated code calls for work across a row: copies, control and sums.
   A place is four times an offset, plus the number of its space. */

/* The slots, the scratch space and the constants. */
typedef const float *const *spaces;

INLINE const float *at(spaces memory, int place) { return memory[place & 3] + (place >> 2); }

/* Forwards, so `from` may be later in the same row. */
INLINE void copy_run(float *to, const float *from, int step, int length) {
    int i = 0;
    if (step == 1 || step == 0) {
        IN_FOURS for (; i + LANES <= length; i += LANES) {
            store(to + i, step ? load(from + i) : broadcast(from));
            WHOLE_LOOP;
        }
    }
    IN_FOURS for (; i < length; i++) to[i] = from[i * step];
}

/* A run of 16, which is most of them. With no loop, it is compiled in a fraction of the time. */
#if LANES == 1
#define copy_widest(to, from) copy_run(to, from, 1, WIDEST)
#else
#define COPY_PART(to, from, at) (at < WIDEST ? (void)store(to + at, load(from + at)) : (void)0)
#define copy_widest(to, from) \
    (COPY_PART(to, from, 0), COPY_PART(to, from, LANES), COPY_PART(to, from, 2 * LANES), COPY_PART(to, from, 3 * LANES))
#endif

/* Each run is a place, a step and a count. */
static NOINLINE void gather(float *to, spaces memory, const int *runs, int count) {
    for (; count--; to += runs[2], runs += 3) copy_run(to, at(memory, runs[0]), runs[1], runs[2]);
}

/* From 0 to `last`, whatever the float holds. */
INLINE int index_at(spaces memory, int place, int last) {
    const float index = *at(memory, place);
    return index >= (float)last ? last : index > 0 ? (int)index : 0;
}

INLINE void window(float *to, spaces memory, int row, int start, int last, int size) {
    copy_run(to, at(memory, row) + index_at(memory, start, last), 1, size);
}

INLINE void update(float *to, spaces memory, int row, int values, int start, int size, int count) {
    if (to != at(memory, row)) memcpy(to, at(memory, row), (size_t)size * sizeof *to);
    copy_run(to + index_at(memory, start, size - count), at(memory, values), 1, count);
}

INLINE void choice(float *to, spaces memory, const int *rows, int which, int last, int size) {
    copy_run(to, at(memory, rows[index_at(memory, which, last)]), 1, size);
}

/* Each copy is a place, an offset into `to`, and a count. */
INLINE void copy_in(float *to, spaces memory, const int *copies, int count) {
    for (; count--; copies += 3) memcpy(to + copies[1], at(memory, copies[0]), (size_t)copies[2] * sizeof *to);
}

/* `to` holds the body's slots, from `scratch` on its scratch space, and from `kept` on each turn's outputs. */
INLINE void loop(float *to, spaces memory, void (*body)(float *, float *), const int *first, int firsts,
                 const int *each, int eaches, int turns, int outputs, int size, int scratch, int kept) {
    copy_in(to, memory, first, firsts);
    for (int turn = 0; turn < turns; turn++) {
        copy_in(to, memory, each + 3 * eaches * turn, eaches);
        body(to, to + scratch);
        memcpy(to + kept + turn * size, to + outputs, (size_t)size * sizeof *to);
    }
}

/* A row's padding holds anything at all, so its last vector is masked. */
INLINE vec first_lanes(vec x, int count, float otherwise) {
    static const float lanes[WIDEST] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return v_if_lt(load(lanes), splat((float)count), x, splat(otherwise));
}

/* `x` is the vector at `i` of a row of `size`. */
INLINE void running_sum(float *sum, vec x, int i, int size) {
    store(sum, load(sum) + (size % LANES ? first_lanes(x, size - i, 0) : x));
}

#define FOLD(x, COMBINE, result)                                            \
    do {                                                                    \
        float part[LANES];                                                  \
        store(part, x);                                                     \
        UNROLLED for (int half = LANES / 2; half; half /= 2)                \
            UNROLLED for (int i = 0; i < half; i++)                         \
                part[i] = COMBINE(part[i], part[i + half]);                 \
        result = part[0];                                                   \
    } while (0)
#define FOLD_add(a, b) ((a) + (b))
#define FOLD_max(a, b) ((a) > (b) || (a) != (a) ? (a) : (b))
#define FOLD_min(a, b) ((a) < (b) || (a) != (a) ? (a) : (b))

#define REDUCTION(op, neutral)                                                                \
    static NOINLINE void reduce_##op(float *to, spaces memory, const int *rows,               \
                                     int count, int size) {                                   \
        for (int r = 0; r < count; r++) {                                                     \
            const float *row = at(memory, rows[r]);                                           \
            vec total = splat(neutral);                                                       \
            int i = 0;                                                                        \
            for (; i + 4 * LANES <= size; i += 4 * LANES) /* four chains wait less than one */ \
                total = v_##op(v_##op(v_##op(load(row + i), load(row + i + LANES)),           \
                    v_##op(load(row + i + 2 * LANES), load(row + i + 3 * LANES))), total);    \
            for (; i + LANES <= size; i += LANES) total = v_##op(load(row + i), total);       \
            if (i < size) total = v_##op(first_lanes(load(row + i), size - i, neutral), total); \
            FOLD(total, FOLD_##op, to[r]);                                                    \
        }                                                                                     \
    }
REDUCTION(add, 0)
REDUCTION(max, -INFINITY)
REDUCTION(min, INFINITY)

static NOINLINE void fill_row(float *row, int size, float value) {
    for (int i = 0; i < size; i++) row[i] = value;
}
