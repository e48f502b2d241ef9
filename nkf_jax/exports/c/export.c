/* The interface of nkf.h. */

static const canceller both = {&track, &clean, NKF_LATENCY + 1 - HOP};

size_t nkf_state_size(void) { return live_size(&both) + live_scratch(&both) * sizeof(float); }

void nkf_init(void *state) { live_start(&both, state, LEAST_GAIN); }

void nkf_process(void *state, const float *ref, const float *mic, float *out, size_t samples) {
    float *scratch = (float *)state + ((header *)state)->gap + clean.floats + track.floats;
    live_process(&both, state, scratch, ref, mic, out, samples);
}

nkf_readings nkf_status(const void *state) {
    const float *estimate = live_controls(&clean, state), *meters = live_meters(&clean, state);
    const float found = estimate[CONTROL_FOUND];
    return (nkf_readings){
        .echo_found = found > 0 && estimate[CONTROL_UNHEARD_SECONDS] < LOST_SECONDS,
        .delay_ms = found * estimate[CONTROL_ARRIVAL] * 1000 / NKF_SAMPLE_RATE,
        .drift_ppm = estimate[CONTROL_RATE] * 1e6f,
        .echo_removed_db = meters[METER_ECHO_REMOVED_DB],
        .voice_probability = meters[METER_VOICE_PROBABILITY],
    };
}
