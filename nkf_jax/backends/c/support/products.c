/* Matrix products of whole rows. */

typedef struct {
    float *to;
    spaces memory;
    const int *left_rows, *left_columns, *right_rows, *depths;
    int stride, transposed;
} operands;

/* Either the left matrix's rows are places and its columns offsets, or if `transposed` the reverse. */
INLINE float left_at(const operands *p, int row, int k) {
    return p->transposed ? at(p->memory, p->left_columns[k])[p->left_rows[row]]
                         : at(p->memory, p->left_rows[row])[p->left_columns[k]];
}

INLINE void product_tile(const operands *p, int row, int height, int column, int width) {
    vec sums[12];
    int first = p->depths[column / WIDEST * 2], end = p->depths[column / WIDEST * 2 + 1];
    UNROLLED for (int c = 1; c < width; c++) {
        const int *depths = p->depths + (column + c * LANES) / WIDEST * 2;
        first = depths[0] < first ? depths[0] : first;
        end = depths[1] > end ? depths[1] : end;
    }
    UNROLLED for (int i = 0; i < height * width; i++) sums[i] = splat(0);
    for (int k = first; k < end; k++) {
        const float *right = at(p->memory, p->right_rows[k]) + column;
        vec vectors[2];
        UNROLLED for (int c = 0; c < width; c++) vectors[c] = held(load(right + c * LANES));
        UNROLLED for (int r = 0; r < height; r++)
            UNROLLED for (int c = 0; c < width; c++)
                sums[r * width + c] += vectors[c] * left_at(p, row + r, k);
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

INLINE void add_rows(const operands *p, int row, int vectors, int k, int count) {
    float *to = p->to + row * p->stride;
    const float *right[4];
    vec weights[4];
    UNROLLED for (int j = 0; j < count; j++)
        weights[j] = splat(left_at(p, row, k + j)), right[j] = at(p->memory, p->right_rows[k + j]);
    for (int i = 0; i < vectors * LANES; i += LANES) {
        vec sum = load(to + i);
        UNROLLED for (int j = 0; j < count; j++) sum += weights[j] * load(right[j] + i);
        store(to + i, sum);
    }
}

/* With few rows, the matrix is used once, so it is best read in the order in which it lies. */
INLINE void product_row(const operands *p, int row, int vectors) {
    int k = 0, end = 0;
    for (int v = 0; v < vectors; v++) {
        const int last = p->depths[v * LANES / WIDEST * 2 + 1];
        end = last > end ? last : end;
        store(p->to + row * p->stride + v * LANES, splat(0));
    }
    for (; k + 4 <= end; k += 4) add_rows(p, row, vectors, k, 4);
    for (; k < end; k++) add_rows(p, row, vectors, k, 1);
}

/* to[r] = the sum over k of left[r][k] * right[k]. `depths` bounds k for each 16 columns. */
INLINE void any_product(int transposed, float *to, spaces memory, int rows, int columns, const int *left_rows,
                        const int *left_columns, const int *right_rows, const int *depths) {
    const int stride = (columns + WIDEST - 1) / WIDEST * WIDEST;
    const int vectors = (columns + LANES - 1) / LANES;
    const operands p = {to, memory, left_rows, left_columns, right_rows, depths, stride, transposed};
    if (rows >= 6 && vectors >= 2 && (rows + 5) / 6 * 6 <= (rows + 3) / 4 * 4 + 2)
        product_tiles(&p, rows, 6, vectors, 2);
    else if (rows >= 4 && vectors >= 2)
        product_tiles(&p, rows, 4, vectors, 2);
    else if (rows >= 8)
        product_tiles(&p, rows, 8, vectors, 1);
    else
        for (int row = 0; row < rows; row++) product_row(&p, row, vectors);
}

#define PRODUCT(name, transposed)                                                                     \
    static NOINLINE void name(float *to, spaces memory, int rows, int columns, const int *left_rows,  \
                              const int *left_columns, const int *right_rows, const int *depths) {    \
        any_product(transposed, to, memory, rows, columns, left_rows, left_columns, right_rows, depths); \
    }
PRODUCT(product, 0)
PRODUCT(transposed_product, 1)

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
static NOINLINE void dots(float *to, spaces memory, int rows, int columns,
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
