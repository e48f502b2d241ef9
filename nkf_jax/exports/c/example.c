/* Cleans raw 16-bit PCM from standard input to standard output, as `nkf-jax stream` does.
   Each frame holds the reference's channels and then the microphone. The output is aligned with it.

       sox -M ref.wav mic.wav -t s16 - | ./example > out.raw */

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "nkf.h"

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

enum { CHUNK = NKF_SAMPLE_RATE / 100, CHANNELS = NKF_REF_CHANNELS + 1 };

static int fail(const char *cause) {
    fprintf(stderr, "error: %s\n", cause);
    return 1;
}

int main(void) {
#ifdef _WIN32
    _setmode(_fileno(stdin), _O_BINARY);
    _setmode(_fileno(stdout), _O_BINARY);
#endif
    void *state = malloc(nkf_state_size());
    if (!state) return fail("out of memory");
    nkf_init(state);

    /* The first NKF_LATENCY samples are dropped, and as many of silence bring out the last. */
    size_t to_drop = NKF_LATENCY, to_add = NKF_LATENCY, stray = 0;
    while (to_add && !ferror(stdout)) {
        int16_t in[CHUNK][CHANNELS] = {{0}}, cleaned[CHUNK];
        float ref[CHUNK * NKF_REF_CHANNELS], mic[CHUNK];
        const size_t bytes = fread(in, 1, sizeof in, stdin);
        size_t count = bytes / sizeof in[0];
        stray += bytes % sizeof in[0];
        if (!bytes) {
            count = to_add < CHUNK ? to_add : CHUNK;
            to_add -= count;
        }
        for (size_t i = 0; i < count; i++) {
            for (int c = 0; c < NKF_REF_CHANNELS; c++) ref[i * NKF_REF_CHANNELS + c] = in[i][c] / 32768.0f;
            mic[i] = in[i][NKF_REF_CHANNELS] / 32768.0f;
        }
        nkf_process(state, ref, mic, mic, count);
        for (size_t i = 0; i < count; i++) cleaned[i] = (int16_t)lrintf(fminf(fmaxf(mic[i] * 32768, -32768), 32767));
        const size_t dropped = to_drop < count ? to_drop : count;
        to_drop -= dropped;
        fwrite(cleaned + dropped, sizeof *cleaned, count - dropped, stdout);
        fflush(stdout);
    }
    free(state);
    if (ferror(stdin) || ferror(stdout)) return fail("cannot read or write");
    return stray ? fail("standard input ended inside a frame") : 0;
}
