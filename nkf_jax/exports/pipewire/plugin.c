
/* The interface of spa/interfaces/audio/aec.h. With only `init`, and no `init2`, every version of
   the module gives playback, microphone and output the same channels. */

#include <errno.h>
#include <stdlib.h>

#include <spa/interfaces/audio/aec.h>
#include <spa/support/log.h>
#include <spa/support/plugin.h>
#include <spa/utils/names.h>

enum { PIECE = 256 };

typedef struct {
    struct spa_handle handle;
    struct spa_audio_aec aec;
    struct spa_log *log;
    uint32_t channels;
    void *state;
} plugin;

static int plugin_start(void *object, const struct spa_dict *args, const struct spa_audio_info_raw *info) {
    plugin *p = object;
    (void)args;
    if (info->rate != NKF_SAMPLE_RATE) {
        spa_log_error(p->log, "nkf: built for %d Hz, and audio.rate is %u: change that, or export with --sample-rate",
                      NKF_SAMPLE_RATE, info->rate);
        return -EINVAL;
    }
    if (!info->channels) return -EINVAL;
    if (!p->state && !(p->state = malloc(nkf_state_size()))) return -ENOMEM;
    p->channels = info->channels;
    nkf_init(p->state);
    return 0;
}

static float mean_at(const float *channels[], uint32_t count, uint32_t at) {
    float sum = 0;
    for (uint32_t c = 0; c < count; c++) sum += channels[c][at];
    return sum / (float)count;
}

/* The microphone is mixed down, and every channel of the output is the same. */
static int plugin_run(void *object, const float *rec[], const float *play[], float *out[], uint32_t samples) {
    plugin *p = object;
    for (uint32_t done = 0; done < samples; done += PIECE) {
        float ref[PIECE][NKF_REF_CHANNELS], mic[PIECE];
        const uint32_t count = samples - done < PIECE ? samples - done : PIECE;
        for (uint32_t i = 0; i < count; i++) {
            mic[i] = mean_at(rec, p->channels, done + i);
            for (int c = 0; c < NKF_REF_CHANNELS; c++)
                ref[i][c] = p->channels == NKF_REF_CHANNELS ? play[c][done + i] : mean_at(play, p->channels, done + i);
        }
        nkf_process(p->state, ref[0], mic, mic, count);
        for (uint32_t c = 0; c < p->channels; c++) memcpy(out[c] + done, mic, count * sizeof *mic);
    }
    return 0;
}

static const struct spa_audio_aec_methods methods = {.version = 0, .init = plugin_start, .run = plugin_run};

static int handle_interface(struct spa_handle *handle, const char *type, void **interface) {
    if (strcmp(type, SPA_TYPE_INTERFACE_AUDIO_AEC)) return -ENOENT;
    *interface = &((plugin *)handle)->aec;
    return 0;
}

static int handle_clear(struct spa_handle *handle) {
    free(((plugin *)handle)->state);
    return 0;
}

static size_t factory_size(const struct spa_handle_factory *factory, const struct spa_dict *params) {
    (void)factory, (void)params;
    return sizeof(plugin);
}

static int factory_start(const struct spa_handle_factory *factory, struct spa_handle *handle,
                         const struct spa_dict *info, const struct spa_support *support, uint32_t count) {
    (void)factory, (void)info;
    plugin *p = (plugin *)handle;
    *p = (plugin){.handle = {.get_interface = handle_interface, .clear = handle_clear},
                  .log = spa_support_find(support, count, SPA_TYPE_INTERFACE_Log)};
    p->aec.iface = SPA_INTERFACE_INIT(SPA_TYPE_INTERFACE_AUDIO_AEC, SPA_VERSION_AUDIO_AEC, &methods, p);
    p->aec.name = "nkf";
    /* Without a block size, the module keeps its first quantum and drops audio when that changes. */
    p->aec.latency = "$block/$sample_rate";
    return 0;
}

static int factory_interfaces(const struct spa_handle_factory *factory, const struct spa_interface_info **info,
                              uint32_t *index) {
    static const struct spa_interface_info only = {SPA_TYPE_INTERFACE_AUDIO_AEC};
    (void)factory;
    *info = &only;
    return (*index)++ == 0;
}

SPA_EXPORT int spa_handle_factory_enum(const struct spa_handle_factory **factory, uint32_t *index) {
    static const struct spa_handle_factory only = {
        SPA_VERSION_HANDLE_FACTORY, SPA_NAME_AEC, NULL, factory_size, factory_start, factory_interfaces};
    *factory = &only;
    return (*index)++ == 0;
}
