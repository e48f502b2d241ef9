/* A generated step works in place on one block of floats: its state, its input, its output and
   its scratch space. A `stage` says where in that block each of them is. */

typedef struct {
    int start, end;
    float value;
} fill;

typedef struct {
    void (*step)(float *memory);
    const fill *fills; /* what is not zero in the first state; an empty one ends the list */
    int floats;
    int signals, rows, samples, stride;
    int controls, control_count;
    int out, out_count;
} stage;

INLINE void start_stage(const stage *s, float *memory) {
    memset(memory, 0, (size_t)s->floats * sizeof *memory);
    for (const fill *f = s->fills; f->end; f++)
        for (int i = f->start; i < f->end; i++) memory[i] = f->value;
}
