/* `lax.scan` over the generated `step`, as a function that XLA calls.

   Arguments: the fixed arrays, the state, and the inputs of all frames.
   Results: the last state, the outputs of all frames, if KEEPS_STATES the state before each
   frame, and scratch memory. Each slot is an offset, rows, their length and their stride. */

#include "xla/ffi/api/c_api.h"

static void copy_slots(float *memory, const int *slot, int count, void **buffers, size_t frame,
                       int inwards) {
    for (; count--; slot += 4, buffers++) {
        const int whole = slot[2] == slot[3];
        const size_t rows = whole ? 1 : slot[1], length = whole ? slot[1] * slot[2] : slot[2];
        float *array = (float *)((XLA_FFI_Buffer *)*buffers)->data + frame * rows * length;
        for (size_t row = 0; row < rows; row++) {
            float *inside = memory + slot[0] + row * slot[3], *outside = array + row * length;
            memcpy(inwards ? inside : outside, inwards ? outside : inside, length * sizeof(float));
        }
    }
}

XLA_FFI_Error *nkf_scan(XLA_FFI_CallFrame *call) {
    /* The extension's own type has had several names. */
    if (call->extension_start && call->extension_start->type == XLA_FFI_Extension_Metadata) {
        XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)call->extension_start)->metadata;
        metadata->api_version = (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL,
                                                      XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
        metadata->traits = 0;
        return NULL;
    }
    void **arguments = call->args.args, **results = call->rets.rets;
    float *memory = ((XLA_FFI_Buffer *)results[call->rets.size - 1])->data;
    const size_t frames = ((XLA_FFI_Buffer *)arguments[FIXED + STATE])->dims[0];
    const uint64_t mode = flush_denormals();
    memset(memory, 0, MEMORY * sizeof *memory);
    copy_slots(memory, fixed_slots, FIXED, arguments, 0, 1);
    copy_slots(memory, state_slots, STATE, arguments + FIXED, 0, 1);
    for (size_t done = 0; done < frames; done++) {
        const size_t frame = REVERSE ? frames - 1 - done : done;
        if (KEEPS_STATES) copy_slots(memory, state_slots, STATE, results + STATE + OUTPUTS, frame, 0);
        copy_slots(memory, inputs_slots, INPUTS, arguments + FIXED + STATE, frame, 1);
        step(memory, memory + SCRATCH);
        copy_slots(memory, outputs_slots, OUTPUTS, results + STATE, frame, 0);
    }
    copy_slots(memory, state_slots, STATE, results, 0, 0);
    restore_denormals(mode);
    return NULL;
}
