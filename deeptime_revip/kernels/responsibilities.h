/* How likely each slot of a state is to have produced a frame: in proportion to exp(u - bias). */

#ifndef RESPONSIBILITIES_H
#define RESPONSIBILITIES_H

#include "biases.h"

/* The slots of all states, one state after another. */
typedef struct {
    const int64_t *starts;     /* (states + 1) */
    const int64_t *ensembles;  /* (slots) */
    const double *u;           /* (slots) */
    const double *depths;      /* (states): in kT; a slot is skipped if it is this far down in all frames of a batch */
    /* Scratch, for as many slots as the widest state has. */
    int64_t *kept;             /* the slots that the last batch has not skipped */
    double *terms;             /* a line for each of those: exp(u - bias + level - top) */
} Slots;

/* For each frame of a batch. A constant in its row cancels in level - bias, before it meets any small number. */
typedef struct {
    double level[BATCH];       /* the least bias among the slots */
    double top[BATCH];         /* what makes the largest term 1 */
    double rest[BATCH];        /* the frame's weight, 1 / sum of exp(u - bias), is exp(level + rest) */
} Scales;

/* Write the kept slots of an open batch, their terms, and level and top. Returns the number of those slots. */
int64_t find_terms(const Frames *frames, const Batch *batch, int64_t state, const Slots *slots, Scales *scales);

/* The same, and write rest too. */
int64_t find_weights(const Frames *frames, const Batch *batch, int64_t state, const Slots *slots, Scales *scales);

/* The terms of some batches, kept for later passes. */
typedef struct {
    int64_t n_batches;
    const int64_t *starts;     /* (batches + 1): as in Frames, and so are the next two */
    const int64_t *states;
    const double *weights;
    int64_t *n_kept;           /* (batches) */
    int64_t *kept;             /* for each batch in turn, its slots */
    double *terms;             /* for each batch in turn, (slots, frames); a vector's worth of zeros follows the last */
} Record;

#endif
