/* One stage, as Python calls it. */

#ifdef _WIN32
#define PUBLIC __declspec(dllexport)
#else
#define PUBLIC
#endif

PUBLIC void nkf_describe(int *facts) {
    const int all[] = {STAGE.floats, STAGE.scratch, STAGE.out_count, SIZES};
    memcpy(facts, all, sizeof all);
}

PUBLIC void nkf_start(float *memory) { start_stage(&STAGE, memory); }

/* `signals` holds one row after another, each of all the steps. */
PUBLIC void nkf_run(float *scratch, float *memory, const float *signals, const float *controls,
                    float *out, size_t steps) {
    const stage *s = &STAGE;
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

PUBLIC const stage *nkf_stage(void) { return &STAGE; }

/* The rest is for the `clean` stage, which is handed the `track` stage of another library. */

#define CANCELLER(track) (&(const canceller){track, &STAGE, LAG})

PUBLIC size_t nkf_live_size(const stage *tracker) { return live_size(CANCELLER(tracker)); }

PUBLIC size_t nkf_live_scratch(const stage *tracker) { return live_scratch(CANCELLER(tracker)); }

PUBLIC void nkf_live_start(const stage *tracker, void *state) { live_start(CANCELLER(tracker), state); }

/* Null inputs say that the signal has ended. */
PUBLIC void nkf_live_process(float *scratch, const stage *tracker, void *state, const float *ref,
                             const float *mic, float *out, size_t samples) {
    header *h = state;
    if (!mic) h->ending = 1, h->remaining = h->filled;
    live_process(CANCELLER(tracker), state, scratch, ref, mic, out, samples);
}

/* For a mono reference. It returns 0, and does nothing, unless every sample is a number up to 1e10. */
PUBLIC int nkf_live_process_if_sane(float *scratch, const stage *tracker, void *state, const float *ref,
                                    const float *mic, float *out, size_t samples) {
    uint32_t bits[2], room = 0;
    for (size_t i = 0; i < samples; i++) {
        memcpy(bits, ref + i, sizeof *bits), memcpy(bits + 1, mic + i, sizeof *bits);
        room |= (LARGEST_BITS - (bits[0] & 0x7fffffffu)) | (LARGEST_BITS - (bits[1] & 0x7fffffffu));
    }
    if (room >> 31) return 0;
    nkf_live_process(scratch, tracker, state, ref, mic, out, samples);
    return 1;
}

PUBLIC void nkf_live_readings(const void *state, float *readings) {
    memcpy(readings, live_controls(&STAGE, state), ESTIMATE_SIZE * sizeof *readings);
    memcpy(readings + ESTIMATE_SIZE, live_meters(&STAGE, state), METERS_SIZE * sizeof *readings);
}
