/* Sums of the frames' weights in every ensemble, exp(level + rest - bias), over the frames of each bin.
 *
 * A table has a column for each ensemble, and a last one for the zero of the biases.
 */

#include "products.h"
#include "responsibilities.h"

/* exp(FLOOR / 2). A sum of floored terms that is this large owes nothing to the floor. */
#define TRUSTED_SUM 3.7e-44

/* For each column, two sums that may be far too large or small for a double. */
typedef struct {
    double *peaks;      /* the logarithm of the unit of the others */
    double *weights;    /* the sum of the weights is this times exp(peak) */
    double *squares;    /* the sum of their squares is this times exp(2 peak) */
} Sums;

/* Windows on a grid: the bias is a sum of two parts, on the first axes and on the others, which take few values. */
typedef struct {
    const Quadratic *first;
    const Quadratic *second;
    const int64_t *parts;       /* (ensembles, 2): the ensemble of either formula */
    /* Scratch. */
    double *first_lines;        /* two lines for each ensemble of the first formula */
    double *second_lines;       /* one for each of the second */
    double *first_peaks;        /* a number for each */
    double *second_peaks;
    double *products;           /* (first, second) */
} Grid;

/* Turn a line of biases into the frames' weights there, in units of the largest. Returns the logarithm of that. */
static double scaled_weights(double *line, const Scales *scales, int64_t size)
{
    vector peaks = splat(-INFINITE);
    for (int64_t f = 0; f < size; f += LANES) {
        vector logs = (load(scales->level + f) - load(line + f)) + load(scales->rest + f);
        store(line + f, logs);
        peaks = larger(logs, peaks);
    }
    double peak = largest_lane(peaks);
    vector shift = finite_peak(splat(peak));
    for (int64_t f = 0; f < size; f += LANES)
        store(line + f, floored_exp(load(line + f) - shift));
    return peak;
}

/* The line of a column's biases. */
static void column_biases(const Frames *frames, const Batch *batch, int64_t column, double *line)
{
    if (column < frames->n_ensembles)
        batch_biases(frames, batch, column, line);
    else
        memset(line, 0, BATCH * sizeof *line);
}

/* Write one column's sums over a batch. */
static void sum_column(const Frames *frames, const Batch *batch, const Scales *scales, int64_t column, Sums sums)
{
    double line[BATCH];
    column_biases(frames, batch, column, line);
    sums.peaks[column] = scaled_weights(line, scales, batch->size);

    vector of_weights = splat(0.0);
    vector of_squares = splat(0.0);
    for (int64_t f = 0; f < batch->size; f += LANES) {
        vector counted = load(line + f) * load(batch->weights + f);
        of_weights += counted;
        of_squares += counted * load(line + f);
    }
    sums.weights[column] = sum_of_lanes(of_weights);
    sums.squares[column] = sum_of_lanes(of_squares);
}

static void multiply_lines(const double *left, const double *right, int64_t size, double *product)
{
    for (int64_t f = 0; f < size; f += LANES)
        store(product + f, load(left + f) * load(right + f));
}

/* For each ensemble, write the sum over the frames of the product of its two parts' lines. */
static void sum_parts(const Grid *grid, const double *first_lines, int64_t size, int64_t n_ensembles, double *sums)
{
    int64_t n_first = grid->first->n_ensembles;
    int64_t n_second = grid->second->n_ensembles;
    memset(grid->products, 0, n_first * n_second * sizeof(double));
    add_products(first_lines, n_first, grid->second_lines, n_second, size, grid->products);
    for (int64_t k = 0; k < n_ensembles; k++)
        sums[k] = grid->products[grid->parts[2 * k] * n_second + grid->parts[2 * k + 1]];
}

/* The sums of all ensembles, with exponentials only of the two parts. */
static void sum_on_grid(const Frames *frames, const Batch *batch, const Scales *scales, const Grid *grid, Sums sums)
{
    static const Scales unweighted;
    int64_t size = batch->size;
    int64_t n_first = grid->first->n_ensembles;
    int64_t n_second = grid->second->n_ensembles;
    double *counted_lines = grid->first_lines + n_first * LINE;

    /* 1. The weights. Those of the frames themselves go into the first part. */
    for (int64_t k = 0; k < n_first; k++) {
        double *line = grid->first_lines + k * LINE;
        quadratic_biases(grid->first, k, frames->coordinates, size, line);
        grid->first_peaks[k] = scaled_weights(line, scales, size);
        multiply_lines(line, batch->weights, size, counted_lines + k * LINE);
    }
    for (int64_t k = 0; k < n_second; k++) {
        double *line = grid->second_lines + k * LINE;
        quadratic_biases(grid->second, k, frames->coordinates + grid->first->n_axes * LINE, size, line);
        grid->second_peaks[k] = scaled_weights(line, &unweighted, size);
    }
    sum_parts(grid, counted_lines, size, frames->n_ensembles, sums.weights);

    /* 2. Their squares. */
    for (int64_t k = 0; k < n_first; k++)
        multiply_lines(counted_lines + k * LINE, grid->first_lines + k * LINE, size, counted_lines + k * LINE);
    for (int64_t k = 0; k < n_second; k++) {
        double *line = grid->second_lines + k * LINE;
        multiply_lines(line, line, size, line);
    }
    sum_parts(grid, counted_lines, size, frames->n_ensembles, sums.squares);

    /* 3. Where the two parts peak at different frames, the floor may be all that is left of their product. */
    for (int64_t k = 0; k < frames->n_ensembles; k++) {
        sums.peaks[k] = grid->first_peaks[grid->parts[2 * k]] + grid->second_peaks[grid->parts[2 * k + 1]];
        if (sums.weights[k] < TRUSTED_SUM)
            sum_column(frames, batch, scales, k, sums);
    }
}

/* Empty sums in three lines of scratch memory. Here and below, the lanes are columns. */
static Sums empty_sums(double *memory, int64_t length)
{
    Sums sums = {memory, memory + length, memory + 2 * length};
    for (int64_t k = 0; k < length; k += LANES) {
        store(sums.peaks + k, splat(-INFINITE));
        store(sums.weights + k, splat(0.0));
        store(sums.squares + k, splat(0.0));
    }
    return sums;
}

static void add_sums(Sums to, Sums from, int64_t n_columns)
{
    for (int64_t k = 0; k < n_columns; k += LANES) {
        vector peak = larger(load(to.peaks + k), load(from.peaks + k));
        vector old = floored_exp(load(to.peaks + k) - finite_peak(peak));
        vector added = floored_exp(load(from.peaks + k) - finite_peak(peak));
        store(to.peaks + k, peak);
        store(to.weights + k, old * load(to.weights + k) + added * load(from.weights + k));
        store(to.squares + k, old * old * load(to.squares + k) + added * added * load(from.squares + k));
    }
}

/* Add sums * exp(power * peaks) to numbers that are held as logarithms. */
static void add_to_logs(double *logs, const double *sums, const double *peaks, double power, int64_t n_columns)
{
    for (int64_t k = 0; k < n_columns; k += LANES) {
        vector added = power * load(peaks + k) + logarithm(load(sums + k));
        vector old = load_up_to(logs + k, n_columns - k, -INFINITE);
        int is_empty = in_all_lanes((bits)(old == splat(-INFINITE)));
        store_up_to(logs + k, n_columns - k, is_empty ? added : log_of_sum(old, added));
    }
}

/* slots: NULL if every frame has the weight 1 at the zero of the biases; grid: may be NULL;
 * bins: (batches), the row of each in log_sums. Batches of one bin should come together.
 * log_sums: (bins, columns) and log_squares: (columns) are logarithms of sums, which are added to.
 * bin_squares: NULL, or as log_sums for the squares.
 * log_likelihood: (1), added to: the sum of the frames' log weights at the zero.
 * scratch: (9, length), where length is at least the columns, and a whole number of vectors.
 */
KERNEL add_reweighted(const Frames *frames, const Slots *slots, const Grid *grid, const int64_t *bins,
                      double *log_sums, double *log_squares, double *bin_squares, double *log_likelihood,
                      double *scratch, int64_t length)
{
    int64_t n_columns = frames->n_ensembles + 1;
    Sums of_batch = empty_sums(scratch, length);
    Sums of_bin = empty_sums(scratch + 3 * length, length);
    Sums of_all = empty_sums(scratch + 6 * length, length);
    Batch batch;
    Scales scales = {0};
    double likelihood = 0.0;

    for (int64_t index = 0; index < frames->n_batches; index++) {
        open_batch(frames, index, &batch);
        if (slots)
            find_weights(frames, &batch, frames->states[index], slots, &scales);
        vector logs = splat(0.0);
        for (int64_t f = 0; f < batch.size; f += LANES)
            logs += load(batch.weights + f) * (load(scales.level + f) + load(scales.rest + f));
        likelihood += sum_of_lanes(logs);

        if (grid)
            sum_on_grid(frames, &batch, &scales, grid, of_batch);
        for (int64_t column = grid ? frames->n_ensembles : 0; column < n_columns; column++)
            sum_column(frames, &batch, &scales, column, of_batch);
        add_sums(of_bin, of_batch, n_columns);

        int ends_bin = index + 1 == frames->n_batches || bins[index + 1] != bins[index];
        if (ends_bin) {
            add_to_logs(log_sums + bins[index] * n_columns, of_bin.weights, of_bin.peaks, 1.0, n_columns);
            if (bin_squares)
                add_to_logs(bin_squares + bins[index] * n_columns, of_bin.squares, of_bin.peaks, 2.0, n_columns);
            add_sums(of_all, of_bin, n_columns);
            empty_sums(of_bin.peaks, length);
        }
    }
    add_to_logs(log_squares, of_all.squares, of_all.peaks, 2.0, n_columns);
    *log_likelihood += likelihood;
    return 0;
}

/* Many resamples, each with a weight on every time block and a change of every slot's u. */
typedef struct {
    int64_t count;
    const int64_t *blocks;          /* (frames) */
    const double *block_weights;    /* (blocks, resamples) */
    const double *factors;          /* (slots, resamples): the exponential of that change */
    double *quotients;              /* scratch: a line for each resample */
} Resamples;

/* For each resample and frame: the weight of its block, over its sum of factor * term. */
static void find_quotients(const Batch *batch, const Slots *slots, int64_t n_kept, const Resamples *resamples)
{
    /* So many resamples share each term that is loaded. */
    enum { TOGETHER = 8 };
    int64_t count = resamples->count;
    for (int64_t f = 0; f < batch->size; f += LANES) {
        const double *block_weights[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            int64_t frame = batch->first + in_block(f, lane, batch->size);
            block_weights[lane] = resamples->block_weights + resamples->blocks[frame] * count;
        }
        for (int64_t first = 0; first < count; first += TOGETHER) {
            vector totals[TOGETHER] = {0};
            for (int64_t k = 0; k < n_kept; k++) {
                const double *factors = resamples->factors + slots->kept[k] * count;
                for (int i = 0; i < TOGETHER; i++)
                    totals[i] += factors[in_block(first, i, count)] * load(slots->terms + k * LINE + f);
            }
            for (int i = 0; i < TOGETHER; i++) {
                int64_t resample = in_block(first, i, count);
                vector weights = gather(block_weights, resample) * load(batch->weights + f);
                store(resamples->quotients + resample * LINE + f, weights / totals[i]);
            }
        }
    }
}

/* The same sums for many resamples. A weight is a numerator for each column, times a quotient for each resample.
 *
 * bins: (batches); units: (bins, columns), the logarithm of the unit of each sum, which must be near the sum;
 * sums: (bins, resamples, columns), added to; numerators: scratch, a line for each column.
 */
KERNEL add_resampled(const Frames *frames, const Slots *slots, const Resamples *resamples, const int64_t *bins,
                     const double *units, double *sums, double *numerators)
{
    int64_t n_columns = frames->n_ensembles + 1;
    int64_t count = resamples->count;
    Batch batch;
    Scales scales;
    for (int64_t index = 0; index < frames->n_batches; index++) {
        open_batch(frames, index, &batch);
        int64_t n_kept = find_terms(frames, &batch, frames->states[index], slots, &scales);
        find_quotients(&batch, slots, n_kept, resamples);

        for (int64_t column = 0; column < n_columns; column++) {
            double *line = numerators + column * LINE;
            double unit = units[bins[index] * n_columns + column];
            column_biases(frames, &batch, column, line);
            for (int64_t f = 0; f < batch.size; f += LANES) {
                vector logs = (load(scales.level + f) - load(line + f)) - load(scales.top + f);
                store(line + f, floored_exp(logs - unit));
            }
        }

        double *of_bin = sums + bins[index] * count * n_columns;
        add_products(resamples->quotients, count, numerators, n_columns, batch.size, of_bin);
    }
    return 0;
}
