/* Runs float frames from standard input through the canceller, in seeded random chunks.
   The state is exactly as large as it says, starts out as rubbish, and moves to and fro. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "nkf.h"

int main(void) {
    const size_t size = nkf_state_size();
    char *state = memset(malloc(size), 0xff, size);
    nkf_init(state);
    for (unsigned seed = 1;;) {
        seed = seed * 1664525u + 1013904223u;
        const size_t wanted = (seed >> 16) % (seed >> 30 ? 700 : 3);
        float *ref = malloc(wanted * NKF_REF_CHANNELS * sizeof *ref), *mic = malloc(wanted * sizeof *mic);
        size_t count = 0;
        while (count < wanted && fread(ref + count * NKF_REF_CHANNELS, sizeof *ref, NKF_REF_CHANNELS, stdin))
            count += fread(mic + count, sizeof *mic, 1, stdin);
        nkf_process(state, ref, mic, mic, count);
        fwrite(mic, sizeof *mic, count, stdout);
        free(ref);
        free(mic);
        if (count < wanted) break;
        if (seed % 97 == 0) {
            char *moved = memcpy(malloc(size), state, size);
            free(state);
            state = moved;
        }
    }
    free(state);
}
