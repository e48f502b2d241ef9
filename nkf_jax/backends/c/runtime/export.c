/* The interface of nkf.h. */

static const canceller both = {&track, &clean, NKF_LATENCY + 1 - HOP};

size_t nkf_state_size(void) { return live_size(&both); }

void nkf_init(void *state) { live_start(&both, state); }

void nkf_process(void *state, const float *ref, const float *mic, float *out, size_t samples) {
    live_process(&both, state, ref, mic, out, samples);
}
