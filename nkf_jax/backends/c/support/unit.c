/* A generated step works in place on one block of floats: its state, its input and its output.
   A `unit` says where each of them is. Its scratch space is a second block, which steps can share. */

typedef struct {
    int start, end;
    uint32_t bits;
} stretch;

/* In a list of stretches, an empty one is the last. */
typedef struct {
    void (*step)(float *memory, float *scratch);
    const stretch *fills;       /* what is not zero in the first state */
    const stretch *float_state; /* the state, but for its integers */
    int floats, scratch;
    int signals, rows, samples, stride;
    int controls, control_count;
    int out, out_count;
} unit;

INLINE void start_unit(const unit *s, float *memory) {
    memset(memory, 0, (size_t)s->floats * sizeof *memory);
    for (const stretch *f = s->fills; f->end; f++)
        for (int i = f->start; i < f->end; i++) memcpy(memory + i, &f->bits, sizeof f->bits);
}

/* Zeroes what is on its way to becoming denormal, in every `turns`-th vector of the state. */
INLINE void clear_faint_state(const unit *s, float *memory, int turn, int turns) {
    for (const stretch *f = s->float_state; f->end; f++)
        for (int i = f->start + turn * LANES; i < f->end; i += turns * LANES)
            store(memory + i, v_if_lt(v_abs(load(memory + i)), splat(1e-30f), splat(0), load(memory + i)));
}
