/* What generated code calls for work across a row: copies, sums and matrix products.
   A place is an offset into `memory`, or the complement of one into `constants`. */

INLINE const float *at(const float *memory, int place) {
    return place < 0 ? constants + ~place : memory + place;
}

/* Each run is a place, a step and a count. */
static NOINLINE void gather(float *to, const float *memory, const int *runs, int count) {
    for (; count--; to += runs[2], runs += 3) {
        const float *from = at(memory, runs[0]);
        const int step = runs[1], length = runs[2];
        int i = 0;
        if (step == 1 && length == WIDEST) { /* most of an FFT's runs */
            UNROLLED for (; i < WIDEST; i += LANES) store(to + i, load(from + i));
            continue;
        }
        if (step == 1)
            for (; i + LANES <= length; i += LANES) store(to + i, load(from + i));
        else if (step == 0)
            for (; i + LANES <= length; i += LANES) store(to + i, splat(*from));
        for (; i < length; i++) to[i] = from[i * step];
    }
}

/* From 0 to `last`, whatever the float holds. */
INLINE int index_at(const float *memory, int place, int last) {
    const float index = *at(memory, place);
    return index >= (float)last ? last : index > 0 ? (int)index : 0;
}

INLINE void window(float *to, const float *memory, int row, int start, int last, int size) {
    memcpy(to, at(memory, row) + index_at(memory, start, last), (size_t)size * sizeof *to);
}

INLINE void update(float *to, const float *memory, int row, int values, int start, int size, int count) {
    if (to != at(memory, row)) memcpy(to, at(memory, row), (size_t)size * sizeof *to);
    memcpy(to + index_at(memory, start, size - count), at(memory, values), (size_t)count * sizeof *to);
}

INLINE void choice(float *to, const float *memory, const int *rows, int which, int last, int size) {
    memcpy(to, at(memory, rows[index_at(memory, which, last)]), (size_t)size * sizeof *to);
}

/* Each copy is a place, an offset into `to`, and a count. */
INLINE void copy_in(float *to, const float *memory, const int *copies, int count) {
    for (; count--; copies += 3) memcpy(to + copies[1], at(memory, copies[0]), (size_t)copies[2] * sizeof *to);
}

/* Runs `body` in the first `floats` of `to`, and keeps each turn's outputs after those. */
INLINE void loop(float *to, const float *memory, void (*body)(float *), const int *first, int firsts,
                 const int *each, int eaches, int turns, int outputs, int size, int floats) {
    copy_in(to, memory, first, firsts);
    for (int turn = 0; turn < turns; turn++) {
        copy_in(to, memory, each + 3 * eaches * turn, eaches);
        body(to);
        memcpy(to + floats + turn * size, to + outputs, (size_t)size * sizeof *to);
    }
}

/* Runs one of the bodies in `to`. */
#define BODIES(...) (void (*const[])(float *)){__VA_ARGS__}
INLINE void branch(float *to, const float *memory, void (*const *bodies)(float *), int which, int last,
                   const int *copies, int count) {
    copy_in(to, memory, copies, count);
    bodies[index_at(memory, which, last)](to);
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
#define FOLD_max(a, b) ((a) > (b) ? (a) : (b))
#define FOLD_min(a, b) ((a) < (b) ? (a) : (b))

#define REDUCTION(op, neutral)                                                                \
    static NOINLINE void reduce_##op(float *to, const float *memory, const int *rows,         \
                                     int count, int size) {                                   \
        for (int r = 0; r < count; r++) {                                                     \
            const float *row = at(memory, rows[r]);                                           \
            vec total = splat(neutral);                                                       \
            int i = 0;                                                                        \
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

typedef struct {
    float *to;
    const float *memory;
    const int *left_rows, *left_columns, *right_rows, *depths;
    int stride;
} operands;

INLINE void product_tile(const operands *p, int row, int height, int column, int width) {
    vec sums[12];
    const float *left[12];
    int first = p->depths[column / WIDEST * 2], end = p->depths[column / WIDEST * 2 + 1];
    UNROLLED for (int c = 1; c < width; c++) {
        const int *depths = p->depths + (column + c * LANES) / WIDEST * 2;
        first = depths[0] < first ? depths[0] : first;
        end = depths[1] > end ? depths[1] : end;
    }
    UNROLLED for (int r = 0; r < height; r++) left[r] = at(p->memory, p->left_rows[row + r]);
    UNROLLED for (int i = 0; i < height * width; i++) sums[i] = splat(0);
    for (int k = first; k < end; k++) {
        const float *right = at(p->memory, p->right_rows[k]) + column;
        const int offset = p->left_columns[k];
        vec vectors[8];
        UNROLLED for (int c = 0; c < width; c++) vectors[c] = held(load(right + c * LANES));
        UNROLLED for (int r = 0; r < height; r++)
            UNROLLED for (int c = 0; c < width; c++)
                sums[r * width + c] += vectors[c] * left[r][offset];
    }
    UNROLLED for (int r = 0; r < height; r++)
        UNROLLED for (int c = 0; c < width; c++)
            store(p->to + (row + r) * p->stride + column + c * LANES, sums[r * width + c]);
}

/* The last tile overlaps the one before, which costs less than code for every smaller shape. */
INLINE void product_tiles(const operands *p, int rows, int height, int vectors, int width) {
    for (int row = 0; row < rows; row += height)
        for (int v = 0; v < vectors; v += width)
            product_tile(p, row + height > rows ? rows - height : row, height,
                         (v + width > vectors ? vectors - width : v) * LANES, width);
}

/* to[r] = the sum over k of left[r][k] * right[k]. `depths` bounds k for each 16 columns. */
static NOINLINE void product(float *to, const float *memory, int rows, int columns,
                             const int *left_rows, const int *left_columns, const int *right_rows,
                             const int *depths) {
    const int stride = (columns + WIDEST - 1) / WIDEST * WIDEST;
    const int vectors = (columns + LANES - 1) / LANES;
    const operands p = {to, memory, left_rows, left_columns, right_rows, depths, stride};
    if (rows >= 6 && vectors >= 2 && (rows + 5) / 6 * 6 <= (rows + 3) / 4 * 4 + 2)
        product_tiles(&p, rows, 6, vectors, 2);
    else if (rows >= 4 && vectors >= 2)
        product_tiles(&p, rows, 4, vectors, 2);
    else if (rows >= 8)
        product_tiles(&p, rows, 8, vectors, 1);
    else if (vectors >= 8)
        product_tiles(&p, rows, 1, vectors, 8);
    else if (vectors >= 4)
        product_tiles(&p, rows, 1, vectors, 4);
    else
        product_tiles(&p, rows, 1, vectors, 1);
}

/* The rows of a tile of dot products: its sums must fit in registers beside their inputs. */
enum { DOTS = LANES == 16 ? 4 : 3 };

/* Adds up the lanes of each vector. Pairs are folded together, so no lane idles. */
INLINE void lane_sums(float *totals, vec *sums) {
#if LANES == 16 && defined(X86)
    const ivec even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    UNROLLED for (int count = 8; count; count /= 2)
        UNROLLED for (int j = 0; j < count; j++)
            sums[j] = X86(permutex2var)(sums[2 * j], (__m512i)even, sums[2 * j + 1]) +
                      X86(permutex2var)(sums[2 * j], (__m512i)(even + 1), sums[2 * j + 1]);
    store(totals, sums[0]);
#elif LANES == 8 && defined(X86)
    UNROLLED for (int j = 0; j < 4 * DOTS; j += 4) {
        const __m256 halves = X86(hadd)(X86(hadd)(sums[j], sums[j + 1]), X86(hadd)(sums[j + 2], sums[j + 3]));
        _mm_storeu_ps(totals + j, _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
    }
#else
    UNROLLED for (int j = 0; j < 4 * DOTS; j++) FOLD(sums[j], FOLD_add, totals[j]);
#endif
}

/* to[r][c] = the dot product of left[r] and right[c], in tiles of DOTS by 4.
   `depths` bounds the sum for each 4 columns. */
static NOINLINE void dots(float *to, const float *memory, int rows, int columns,
                          const int *left_rows, const int *right_rows, const int *depths) {
    const int stride = (columns + WIDEST - 1) / WIDEST * WIDEST;
    for (int column = 0; column < columns; column += 4) {
        const int first = depths[column / 2] / LANES * LANES, size = depths[column / 2 + 1];
        const float *left[DOTS], *right[4];
        UNROLLED for (int c = 0; c < 4; c++)
            right[c] = at(memory, right_rows[column + c < columns ? column + c : column]);
        for (int row = 0; row < rows; row += DOTS) {
            vec sums[4 * DOTS], a[DOTS];
            UNROLLED for (int r = 0; r < DOTS; r++)
                left[r] = at(memory, left_rows[row + r < rows ? row + r : row]);
            UNROLLED for (int j = 0; j < 4 * DOTS; j++) sums[j] = splat(0);
            int i = first;
            for (; i + LANES <= size; i += LANES) {
                UNROLLED for (int r = 0; r < DOTS; r++) a[r] = held(load(left[r] + i));
                UNROLLED for (int c = 0; c < 4; c++) {
                    const vec b = held(load(right[c] + i));
                    UNROLLED for (int r = 0; r < DOTS; r++) sums[4 * r + c] += a[r] * b;
                }
            }
            if (i < size) {
                UNROLLED for (int r = 0; r < DOTS; r++) a[r] = first_lanes(load(left[r] + i), size - i, 0);
                UNROLLED for (int c = 0; c < 4; c++) {
                    const vec b = first_lanes(load(right[c] + i), size - i, 0);
                    UNROLLED for (int r = 0; r < DOTS; r++) sums[4 * r + c] += a[r] * b;
                }
            }
            float totals[4 * DOTS];
            lane_sums(totals, sums);
            UNROLLED for (int r = 0; r < DOTS; r++)
                if (row + r < rows) memcpy(to + (row + r) * stride + column, totals + 4 * r, 4 * sizeof *to);
        }
    }
}
