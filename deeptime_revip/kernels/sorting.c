/* The frames in the order of their labels, by counting. */

#include "vectors.h"

/* A stable sort of some frames by their keys. Frames with a negative key are left out.
 *
 * keys: each below n_keys; frames: (n_frames), indices of the keys, or NULL for 0, 1, 2, ...;
 * order: (n_frames), written; starts: (n_keys + 2), zeros, written: where each key's frames start, and the last end.
 */
KERNEL sort_by_key(const int32_t *keys, int64_t n_keys, const int64_t *frames, int64_t n_frames, int64_t *order,
                   int64_t *starts)
{
    /* Placing a frame moves its key's entry on. They begin one place late, and so end where they belong. */
    for (int64_t i = 0; i < n_frames; i++) {
        int32_t key = keys[frames ? frames[i] : i];
        if (key >= 0)
            starts[key + (int64_t)2]++;
    }
    for (int64_t key = 0; key < n_keys; key++)
        starts[key + 2] += starts[key + 1];

    for (int64_t i = 0; i < n_frames; i++) {
        int64_t frame = frames ? frames[i] : i;
        if (keys[frame] >= 0)
            order[starts[keys[frame] + (int64_t)1]++] = frame;
    }
    return 0;
}
