/* The buffering around the two units, which lets them take any number of samples.
   The sizes and places of the controls and of the meters are generated from their Python types. */

/* The bits of 1e10 and, where denormals are slow, of 1e-18, whose square is nearly one. */
enum { LARGEST_BITS = 0x501502f9, SMALLEST_BITS = FLUSHES_DENORMALS ? 0 : 0x219392ef };
enum { CLEARING_HOPS = 16 };

typedef struct {
    const unit *track, *clean;
    int lag; /* samples by which a hop of output lags its hop of input */
} canceller;

/* The start of a state. It holds no pointer, so a state can be copied. */
typedef struct {
    int gap;       /* floats from this header's start to the units' memory, which is aligned */
    int filled;    /* samples of the next hop */
    int age;       /* hops since the last delay estimate */
    int silent;    /* samples of output still to come from before the signal's start */
    int remaining; /* samples from the next hop's start to the signal's end, once that is known */
    int ending;
    int clearing; /* which part of the state is cleared of faint values next */
} header;

INLINE size_t live_size(const canceller *c) {
    return sizeof(header) + (size_t)(WIDEST + c->clean->floats + c->track->floats) * sizeof(float);
}

/* In floats. */
INLINE size_t live_scratch(const canceller *c) {
    return (size_t)(c->clean->scratch > c->track->scratch ? c->clean->scratch : c->track->scratch);
}

INLINE void live_start(const canceller *c, void *state, float least_gain) {
    const size_t misfit = (0 - ((uintptr_t)state + sizeof(header))) % (WIDEST * sizeof(float));
    header *h = state;
    *h = (header){.gap = (int)((sizeof(header) + misfit) / sizeof(float)), .silent = c->lag};
    start_unit(c->clean, (float *)state + h->gap);
    start_unit(c->track, (float *)state + h->gap + c->clean->floats);
    ((float *)state)[h->gap + c->clean->controls + CONTROL_LEAST_GAIN] = least_gain;
}

/* Anything that is not a number below 1e10 becomes silence. No compiler flag undoes this test. */
INLINE void copy_sane(float *to, const float *from, int step, int count) {
    int i = 0;
#if LANES > 1
    for (; step == 1 && i + LANES <= count; i += LANES) {
        const ivec bits = (ivec)load(from + i), size = bits & 0x7fffffff;
        store(to + i, (vec)(bits & (size <= LARGEST_BITS) & (size >= SMALLEST_BITS)));
    }
#endif
    for (; i < count; i++) {
        uint32_t bits;
        memcpy(&bits, from + i * step, sizeof bits);
        const int32_t size = (int32_t)(bits & 0x7fffffffu);
        bits = size <= LARGEST_BITS && size >= SMALLEST_BITS ? bits : 0;
        memcpy(to + i, &bits, sizeof bits);
    }
}

/* An estimate holds from the hop that completes its block. */
INLINE void run_hop(const canceller *c, header *h, float *cleaning, float *tracking, float *scratch) {
    const unit *clean = c->clean, *track = c->track;
    const int hop = clean->samples;
    float *controls = cleaning + clean->controls;
    for (int row = 0; row < track->rows; row++)
        memcpy(tracking + track->signals + row * track->stride + h->age * hop,
               cleaning + clean->signals + row * clean->stride, (size_t)hop * sizeof(float));
    if (track->step && ++h->age * hop == track->samples) {
        track->step(tracking, scratch);
        memcpy(controls, tracking + track->out, ESTIMATE_SIZE * sizeof(float));
        h->age = 0;
    }
    controls[CONTROL_AGE] = (float)h->age;
    controls[CONTROL_REMAINING] = (float)(h->ending ? h->remaining : hop);
    clean->step(cleaning, scratch);
    if (!FLUSHES_DENORMALS) {
        h->clearing = (h->clearing + 1) % CLEARING_HOPS;
        clear_faint_state(clean, cleaning, h->clearing, CLEARING_HOPS);
        clear_faint_state(track, tracking, h->clearing, CLEARING_HOPS);
    }
    if (h->ending) h->remaining -= hop;
    if (h->silent) {
        memset(cleaning + clean->out, 0, (size_t)hop * sizeof(float));
        h->silent -= hop;
    }
}

INLINE void live_process(const canceller *c, void *state, float *scratch, const float *ref,
                         const float *mic, float *out, size_t samples) {
    header *h = state;
    const unit *clean = c->clean;
    const int hop = clean->samples, channels = clean->rows - 1;
    float *cleaning = (float *)state + h->gap, *tracking = cleaning + clean->floats;
    const uint64_t mode = flush_denormals();
    for (size_t done = 0; done < samples;) {
        const int room = hop - h->filled, count = samples - done < (size_t)room ? (int)(samples - done) : room;
        float *in = cleaning + clean->signals + h->filled;
        for (int row = 0; row < channels; row++)
            copy_sane(in + row * clean->stride, ref + done * channels + row, channels, count);
        copy_sane(in + channels * clean->stride, mic + done, 1, count);
        /* The sample that completes a hop is answered with that hop's first. */
        memcpy(out + done, cleaning + clean->out + h->filled + 1, (size_t)(count - (count == room)) * sizeof *out);
        done += (size_t)count;
        h->filled = (h->filled + count) % hop;
        if (count == room) {
            run_hop(c, h, cleaning, tracking, scratch);
            out[done - 1] = cleaning[clean->out];
        }
    }
    restore_denormals(mode);
}

INLINE const float *live_controls(const unit *clean, const void *state) {
    return (const float *)state + ((const header *)state)->gap + clean->controls;
}

/* They follow the hop of output. */
INLINE const float *live_meters(const unit *clean, const void *state) {
    return (const float *)state + ((const header *)state)->gap + clean->out + clean->samples;
}
