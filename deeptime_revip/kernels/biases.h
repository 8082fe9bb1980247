/* The frames that a kernel is given, and their biases.
 *
 * A *batch* is up to BATCH frames of one state. A *line* holds one number for each of them, such as the bias in one
 * ensemble, so a loop along a line treats LANES frames at a time. The last frame is repeated with the weight 0 to fill
 * the last vector.
 */

#ifndef BIASES_H
#define BIASES_H

#include "vectors.h"

/* biases.py has the same two numbers. */
#define BATCH 128
/* Lines lie this far apart in scratch memory. At a power of two, they would compete for the same places in the cache. */
#define LINE 136

/* The row that is stored for each frame, in several arrays. Strides are in bytes. */
typedef struct {
    int64_t n_parts;
    const int64_t *starts;        /* (parts + 1): the number of each part's first row */
    const char *const *data;      /* (parts) */
    const int64_t *row_strides;   /* (parts) */
    int64_t column_stride;
    int64_t is_single;            /* whether the entries are floats, and not doubles */
} Rows;

/* Harmonic windows and temperatures. With d the offset of a row x from the nearest periodic image of a centre,
 *
 *     bias = sum over axes of (curvature d^2 + slope x) + sum over pairs of axes of coupling d_i d_j.
 */
typedef struct {
    int64_t n_ensembles;
    int64_t n_axes;
    int64_t n_pairs;
    const double *periods;            /* (axes): 0 if there is none */
    const double *centres;            /* (ensembles, axes) */
    const double *curvatures;         /* likewise */
    const double *slopes;             /* likewise */
    const int64_t *pairs;             /* (pairs, 2) */
    const double *couplings;          /* (ensembles, pairs) */
    const double *least_curvatures;   /* (ensembles, axes): without couplings, they give no larger bias; or NULL */
} Quadratic;

typedef struct {
    const Rows *rows;
    const Quadratic *formula;   /* NULL if the rows are the biases */
    int64_t n_ensembles;
    int64_t n_batches;
    const int64_t *starts;      /* (batches + 1): where each begins among these frames */
    const int64_t *states;      /* (batches) */
    const int64_t *row_numbers; /* (frames) */
    const double *weights;      /* (frames), or NULL if all are 1 */
    double *coordinates;        /* scratch: a line for each axis of the formula */
} Frames;

typedef struct {
    int64_t first;              /* among the frames */
    int64_t size;
    const char *rows[2 * BATCH];   /* those of the next batch follow, or the last once more */
    double weights[BATCH];
} Batch;

/* Find the rows of a batch, and under a formula load its coordinates. */
void open_batch(const Frames *frames, int64_t index, Batch *batch);

/* Write the line of the open batch's biases in one ensemble. */
void batch_biases(const Frames *frames, const Batch *batch, int64_t ensemble, double *line);

/* The same from a line of `size` coordinates for each axis. */
void quadratic_biases(const Quadratic *formula, int64_t ensemble, const double *coordinates, int64_t size, double *line);

/* For each of some ensembles, write a number that no bias of the open batch is below. It needs least_curvatures. */
void lower_bounds(const Frames *frames, const Batch *batch, const int64_t *ensembles, int64_t count, double *bounds);

#endif
