/* What a generated loop calls between its passes over a tile of bins. */

/* A tile is WIDEST lanes of every row, and the last may have fewer that matter.
   `own` is this vector's part of the rows that are kept from one pass to the next. */
#define EACH_TILE(size) \
    for (int tile = 0, lanes; lanes = size - tile < WIDEST ? size - tile : WIDEST, lanes > 0; tile += WIDEST)
#define EACH_VECTOR NOT_UNROLLED for (int i = tile; i < tile + lanes; i += LANES)
#define OWN_ROWS float *const own = kept + (i - tile); (void)own; WHOLE_LOOP

/* Evenly spaced rows of a tile. */
typedef struct {
    const float *first;
    int stride, count;
} run;
#define RUNS(...) (const run[]){__VA_ARGS__}, sizeof((const run[]){__VA_ARGS__}) / sizeof(run)

static NOINLINE void tanh_run(float *out, int lanes, const float *in, int stride, int count) {
    for (int i = 0; i < lanes; i += LANES) {
        int r = 0;
        for (; r + 4 <= count; r += 4) {
            vec x[4];
            UNROLLED for (int j = 0; j < 4; j++) x[j] = load(in + (r + j) * stride + i);
            v_tanhs(x, 4);
            UNROLLED for (int j = 0; j < 4; j++) store(out + (r + j) * WIDEST + i, x[j]);
        }
        for (; r < count; r++) store(out + r * WIDEST + i, v_tanh(load(in + r * stride + i)));
    }
}

INLINE void tanh_rows(float *out, int lanes, const run *in, int runs) {
    UNROLLED for (int n = 0; n < runs; n++) {
        tanh_run(out, lanes, in[n].first, in[n].stride, in[n].count);
        out += in[n].count * WIDEST;
    }
}

/* The bias is one more column, and needs a `row_stride` of 1. */
typedef struct {
    const float *weights;
    int row_stride, column_stride, biased;
} matrix;

/* The sums that fit in registers beside their inputs and a weight. */
enum { SUMS = LANES == 4 ? 10 : 12 };

/* Adds one column's products to the sums, or starts them. `across` vectors share each weight. */
INLINE void add_column(vec *sums, int starts, int across, int height, const float *inputs,
                       const float *column, int row_stride) {
    vec x[2];
    UNROLLED for (int v = 0; v < across; v++) x[v] = held(load(inputs + v * LANES));
    UNROLLED for (int s = 0; s < height * across; s++) {
        const vec term = x[s % across] * column[s / across * row_stride];
        sums[s] = starts ? held(term) : sums[s] + term;
    }
}

/* Rows `from` to `to`, `height` at a time, from lane `i` on. */
INLINE void matvec_rows(int across, int height, int row_stride, float *out, int i, const run *in,
                        int runs, const matrix *m, int from, int to) {
    static const float no_bias[12] = {0};
    const ptrdiff_t column_stride = m->column_stride;
    for (int row = from; row < to; row += height) {
        const float *column = m->weights + row * row_stride;
        vec sums[12];
        add_column(sums, 1, across, height, in->first + i, column, row_stride);
        column += column_stride;
        int done = 1;
        NOT_UNROLLED for (const run *r = in; r < in + runs; r++, done = 0) {
            const ptrdiff_t stride = r->stride;
            const float *inputs = r->first + i + done * stride;
            IN_PAIRS for (int left = r->count - done; left; left--) {
                add_column(sums, 0, across, height, inputs, column, row_stride);
                inputs += stride, column += column_stride;
            }
        }
        /* The bias comes last, since stores with no arithmetic between them stall some cores. */
        const float *bias = m->biased ? column : no_bias;
        UNROLLED for (int s = 0; s < height * across; s++)
            store(out + (row + s / across) * WIDEST + i + s % across * LANES, held(sums[s] + bias[s / across]));
    }
}

/* All products share these, so that a whole loop's code stays in the core's cache. */
#define KERNEL(across, height)                                                                \
    static NOINLINE void kernel_##across##_##height(float *out, int i, const run *in, int runs, \
                                                    const matrix *m, int from, int to) {        \
        if (m->row_stride == 1) matvec_rows(across, height, 1, out, i, in, runs, m, from, to);  \
        else matvec_rows(across, height, m->row_stride, out, i, in, runs, m, from, to);         \
    }
#define KERNEL_CASE(across, height) \
    case 16 * across + height: kernel_##across##_##height(out, i, in, runs, m, from, to); break;
#define SHAPES(F)                                                                         \
    F(1, 1) F(1, 2) F(1, 3) F(1, 4) F(1, 5) F(1, 6) F(1, 7) F(1, 8) F(1, 9) F(1, 10) F(1, 11) \
    F(1, 12) F(2, 1) F(2, 2) F(2, 3) F(2, 4) F(2, 5) F(2, 6)
SHAPES(KERNEL)

INLINE void kernel(int across, int height, float *out, int i, const run *in, int runs, const matrix *m,
                   int from, int to) {
    if (from < to) switch (16 * across + height) { SHAPES(KERNEL_CASE) }
}

/* In blocks whose heights differ by one at most. */
INLINE void matvec_blocks(float *out, int i, int across, const run *in, int runs, int rows,
                          const matrix *m) {
    const int most = SUMS / across, blocks = (rows + most - 1) / most, height = rows / blocks;
    const int in_higher = rows % blocks * (height + 1);
    kernel(across, height + 1, out, i, in, runs, m, 0, in_higher);
    kernel(across, height, out, i, in, runs, m, in_higher, rows);
}

/* out = m * in, for a tile of bins at once. */
INLINE void matvec(float *out, int lanes, const run *in, int runs, int rows, const matrix *m) {
    int i = 0;
    for (; LANES < WIDEST && i + LANES < lanes; i += 2 * LANES) matvec_blocks(out, i, 2, in, runs, rows, m);
    if (LANES == WIDEST || i < lanes) matvec_blocks(out, i, 1, in, runs, rows, m);
}
