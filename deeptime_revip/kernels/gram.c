/* The passes that a fit repeats: sums over the frames of the responsibilities r, and of their products.
 *
 * They read a record of the terms at an earlier u. A factor for each slot brings those up to date:
 *
 *     r_k = factor_k term_k / sum_l factor_l term_l
 */

#include "products.h"
#include "responsibilities.h"

/* A slot whose responsibilities in a batch add up to less than this part of its lightest frame changes no digit of any
 * other slot's products. */
#define SMALLEST_SUM 1e-20

/* One batch of a record. */
typedef struct {
    int64_t first;
    int64_t size;
    int64_t n_kept;
    const int64_t *kept;
    const double *terms;        /* (kept, size), so the last vector of a slot reaches into the next */
    double roots[BATCH];        /* the square root of each frame's weight, and 0 beyond the last frame */
    double scales[BATCH];       /* that over the frame's sum of factor * term */
    double least_weight;        /* or 1, if that is less */
} Recorded;

/* Move on to a batch from the one before it. */
static void next_batch(const Record *record, int64_t index, const double *factors, Recorded *batch)
{
    batch->terms = index ? batch->terms + batch->n_kept * batch->size : record->terms;
    batch->kept = index ? batch->kept + batch->n_kept : record->kept;
    batch->n_kept = record->n_kept[index];
    batch->first = record->starts[index];
    batch->size = record->starts[index + 1] - batch->first;
    int64_t size = batch->size;

    batch->least_weight = 1.0;
    for (int64_t f = 0; f < size; f++)
        batch->roots[f] = 1.0;
    for (int64_t f = 0; record->weights && f < size; f++) {
        double weight = record->weights[batch->first + f];
        batch->roots[f] = __builtin_sqrt(weight);
        if (weight < batch->least_weight)
            batch->least_weight = weight;
    }
    for (int64_t f = size; f % LANES; f++)
        batch->roots[f] = 0.0;

    double totals[BATCH] = {0};
    for (int64_t k = 0; k < batch->n_kept; k++) {
        const double *terms = batch->terms + k * size;
        double factor = factors[batch->kept[k]];
        for (int64_t f = 0; f < size; f += LANES)
            store(totals + f, load(totals + f) + factor * load(terms + f));
    }
    for (int64_t f = 0; f < size; f += LANES) {
        vector roots = load(batch->roots + f);
        store(batch->scales + f, choose((bits)(roots > splat(0.0)), roots / load(totals + f), splat(0.0)));
    }
}

/* Write the line of r * sqrt(weight) for the k-th kept slot. Returns the sum of r * weight. */
static double responsibilities_of(const Recorded *batch, int64_t k, const double *factors, double *line)
{
    int64_t size = batch->size;
    const double *terms = batch->terms + k * size;
    double factor = factors[batch->kept[k]];
    vector sum = splat(0.0);
    for (int64_t f = 0; f < size; f += LANES) {
        vector value = factor * load(terms + f) * load(batch->scales + f);
        store(line + f, value);
        __builtin_prefetch(terms + f + batch->n_kept * size, 0, 2);
        sum += value * load(batch->roots + f);
    }
    return sum_of_lanes(sum);
}

/* Knuth's sum of two numbers with its rounding error. A gradient is a small difference of such sums. */
static void add_exactly(double value, double *sum, double *error)
{
    double total = *sum + value;
    double of_value = total - *sum;
    *error += (*sum - (total - of_value)) + (value - of_value);
    *sum = total;
}

/* Add to the upper triangle of a (width, width) matrix. Each of `count` lines has its place in that. */
static void add_triangle(const double *lines, const int64_t *places, int64_t count, int64_t size, double *matrix,
                         int64_t width)
{
    double sums[BLOCK][BLOCK];
    for (int64_t row = 0; row < count; row += BLOCK) {
        for (int64_t column = row; column < count; column += BLOCK) {
            block_of_products(lines, row, count, lines, column, count, size, sums);
            for (int i = 0; i < BLOCK && row + i < count; i++)
                for (int j = 0; j < BLOCK && column + j < count; j++)
                    matrix[places[row + i] * width + places[column + j]] += sums[i][j];
        }
    }
}

/* Add up weight * r_k for each slot, and weight * r_k * r_l for each pair of slots of a state.
 *
 * slot_starts, gram_starts: (states + 1); factors: (slots); sums: (slots, 2), added to: each with its rounding error;
 * gram: a (slots, slots) matrix for each state, whose upper triangle is added to, or NULL;
 * lines, places: scratch, for as many slots as any batch has kept.
 */
KERNEL add_gram(const Record *record, const int64_t *slot_starts, const int64_t *gram_starts, const double *factors,
                double *sums, double *gram, double *lines, int64_t *places)
{
    Recorded batch = {0};
    for (int64_t index = 0; index < record->n_batches; index++) {
        int64_t state = record->states[index];
        next_batch(record, index, factors, &batch);

        int64_t count = 0;
        for (int64_t k = 0; k < batch.n_kept; k++) {
            int64_t slot = batch.kept[k];
            if (slot < slot_starts[state] || slot >= slot_starts[state + 1])
                return -1;
            double sum = responsibilities_of(&batch, k, factors, lines + count * LINE);
            add_exactly(sum, sums + 2 * slot, sums + 2 * slot + 1);
            if (!(sum < SMALLEST_SUM * batch.least_weight))
                places[count++] = slot - slot_starts[state];
        }

        int64_t width = slot_starts[state + 1] - slot_starts[state];
        if (gram)
            add_triangle(lines, places, count, batch.size, gram + gram_starts[state], width);
    }
    return 0;
}

/* For each kept slot, the sum of weight * r over each run of frames that lie in one batch and in one time block.
 *
 * factors: (slots); blocks: (frames); sums, sum_slots, sum_blocks: written, an entry for each such slot and run.
 */
KERNEL sum_by_block(const Record *record, const double *factors, const int64_t *blocks, double *sums,
                    int64_t *sum_slots, int64_t *sum_blocks)
{
    Recorded batch = {0};
    double line[BATCH];
    int64_t count = 0;
    for (int64_t index = 0; index < record->n_batches; index++) {
        next_batch(record, index, factors, &batch);
        const int64_t *own_blocks = blocks + batch.first;
        for (int64_t k = 0; k < batch.n_kept; k++) {
            responsibilities_of(&batch, k, factors, line);
            double sum = 0.0;
            for (int64_t f = 0; f < batch.size; f++) {
                sum += line[f] * batch.roots[f];
                if (f + 1 < batch.size && own_blocks[f + 1] == own_blocks[f])
                    continue;
                sums[count] = sum;
                sum_slots[count] = batch.kept[k];
                sum_blocks[count] = own_blocks[f];
                count++;
                sum = 0.0;
            }
        }
    }
    return count;
}
