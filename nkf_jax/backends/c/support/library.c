/* One unit, as Python calls it. */

#ifdef _WIN32
#define PUBLIC __declspec(dllexport)
#else
#define PUBLIC
#endif

PUBLIC void nkf_describe(int *facts) {
    const int all[] = {UNIT.floats, UNIT.scratch, UNIT.out_count, SIZES};
    memcpy(facts, all, sizeof all);
}

PUBLIC void nkf_start(float *memory) { start_unit(&UNIT, memory); }

/* `signals` holds one row after another, each of all the steps. */
PUBLIC void nkf_run(float *scratch, float *memory, const float *signals, const float *controls,
                    float *out, size_t steps) {
    const unit *s = &UNIT;
    const uint64_t mode = flush_denormals();
    for (size_t i = 0; i < steps; i++) {
        for (int row = 0; row < s->rows; row++)
            memcpy(memory + s->signals + row * s->stride, signals + (row * steps + i) * s->samples,
                   s->samples * sizeof *memory);
        memcpy(memory + s->controls, controls + i * s->control_count, s->control_count * sizeof *memory);
        s->step(memory, scratch);
        memcpy(out + i * s->out_count, memory + s->out, s->out_count * sizeof *memory);
    }
    restore_denormals(mode);
}

PUBLIC const unit *nkf_unit(void) { return &UNIT; }

/* The rest is for the `clean` unit, which is handed the `track` unit of another library, or
   null for a fixed delay. */

static const stretch none[1];
static const unit no_tracker = {.fills = none, .float_state = none};

#define CANCELLER(track) (&(const canceller){track ? track : &no_tracker, &UNIT, LAG})

PUBLIC size_t nkf_live_size(const unit *tracker) { return live_size(CANCELLER(tracker)); }

PUBLIC size_t nkf_live_scratch(const unit *tracker) { return live_scratch(CANCELLER(tracker)); }

PUBLIC void nkf_live_start(const unit *tracker, void *state, float least_gain) {
    live_start(CANCELLER(tracker), state, least_gain);
}

/* With `ending`, these samples come after the signal's end. */
PUBLIC void nkf_live_process(float *scratch, const unit *tracker, void *state, const float *ref,
                             const float *mic, float *out, size_t samples, int ending) {
    header *h = state;
    if (ending) h->ending = 1, h->remaining = h->filled;
    live_process(CANCELLER(tracker), state, scratch, ref, mic, out, samples);
}

/* For a mono reference. It returns 0, and does nothing, unless every sample is a number up to 1e10. */
PUBLIC int nkf_live_process_if_sane(float *scratch, const unit *tracker, void *state, const float *ref,
                                    const float *mic, float *out, size_t samples) {
    uint32_t bits[2], room = 0;
    for (size_t i = 0; i < samples; i++) {
        memcpy(bits, ref + i, sizeof *bits), memcpy(bits + 1, mic + i, sizeof *bits);
        room |= (LARGEST_BITS - (bits[0] & 0x7fffffffu)) | (LARGEST_BITS - (bits[1] & 0x7fffffffu));
    }
    if (room >> 31) return 0;
    nkf_live_process(scratch, tracker, state, ref, mic, out, samples, 0);
    return 1;
}

PUBLIC void nkf_live_readings(const void *state, float *readings) {
    memcpy(readings, live_controls(&UNIT, state), ESTIMATE_SIZE * sizeof *readings);
    memcpy(readings + ESTIMATE_SIZE, live_meters(&UNIT, state), METERS_SIZE * sizeof *readings);
}
