/* Sums of numbers that are held as their logarithms, which may be -inf. NaN is passed on. */

#include "vectors.h"

/* results[i] = log sum_j exp(sign * table[i][j]). table: (n_rows, n_columns); results: (n_rows), written. */
KERNEL log_sums_of_rows(const double *table, int64_t n_rows, int64_t n_columns, double sign, double *results)
{
    double nothing = -sign * INFINITE;
    for (int64_t i = 0; i < n_rows; i++) {
        const double *row = table + i * n_columns;
        vector peaks = splat(-INFINITE);
        for (int64_t j = 0; j < n_columns; j += LANES)
            peaks = larger(sign * load_up_to(row + j, n_columns - j, nothing), peaks);
        vector peak = splat(largest_lane(peaks));

        vector sums = splat(0.0);
        for (int64_t j = 0; j < n_columns; j += LANES)
            sums += floored_exp(sign * load_up_to(row + j, n_columns - j, nothing) - finite_peak(peak));
        results[i] = (peak + logarithm(splat(sum_of_lanes(sums))))[0];
    }
    return 0;
}

/* table[rows[i]] = log(exp(table[rows[i]]) + exp(added[i])). Both have n_columns; rows: (n_rows). */
KERNEL add_logs(double *table, const int64_t *rows, const double *added, int64_t n_rows, int64_t n_columns)
{
    for (int64_t i = 0; i < n_rows; i++) {
        double *row = table + rows[i] * n_columns;
        for (int64_t j = 0; j < n_columns; j += LANES) {
            vector old = load_up_to(row + j, n_columns - j, 0.0);
            vector more = load_up_to(added + i * n_columns + j, n_columns - j, 0.0);
            store_up_to(row + j, n_columns - j, log_of_sum(old, more));
        }
    }
    return 0;
}

/* results[j] = log sum_i exp(table[i][j]). table: (n_rows, n_columns); results: (n_columns), written;
 * peaks, sums: scratch, each a whole number of vectors that covers the columns.
 */
KERNEL log_sums_of_columns(const double *table, int64_t n_rows, int64_t n_columns, double *results, double *peaks,
                           double *sums)
{
    for (int64_t j = 0; j < n_columns; j += LANES) {
        store(peaks + j, splat(-INFINITE));
        store(sums + j, splat(0.0));
    }
    for (int64_t i = 0; i < n_rows; i++)
        for (int64_t j = 0; j < n_columns; j += LANES)
            store(peaks + j, larger(load_up_to(table + i * n_columns + j, n_columns - j, 0.0), load(peaks + j)));
    for (int64_t i = 0; i < n_rows; i++) {
        for (int64_t j = 0; j < n_columns; j += LANES) {
            vector logs = load_up_to(table + i * n_columns + j, n_columns - j, 0.0);
            store(sums + j, load(sums + j) + floored_exp(logs - finite_peak(load(peaks + j))));
        }
    }
    for (int64_t j = 0; j < n_columns; j += LANES)
        store_up_to(results + j, n_columns - j, load(peaks + j) + logarithm(load(sums + j)));
    return 0;
}

/* results[i] = log sum_j exp(min(table[i][j], ceiling)), where the ceiling is the row's rank-th largest entry, or its
 * largest if that one is -inf. Here the lanes are rows.
 *
 * table: (n_rows, n_columns); results: (n_rows), written; largest: scratch, `rank` vectors.
 */
KERNEL winsorised_log_sums(const double *table, int64_t n_rows, int64_t n_columns, int64_t rank, double *results,
                           double *largest)
{
    for (int64_t i = 0; i < n_rows; i += LANES) {
        const double *rows[LANES];
        for (int lane = 0; lane < LANES; lane++)
            rows[lane] = table + (i + lane < n_rows ? i + lane : i) * n_columns;

        /* Each entry sinks through the largest so far, until it has found its place. */
        for (int64_t place = 0; place < rank; place++)
            store(largest + place * LANES, splat(-INFINITE));
        for (int64_t j = 0; j < n_columns; j++) {
            vector sinking = gather(rows, j);
            for (int64_t place = 0; place < rank; place++) {
                vector held = load(largest + place * LANES);
                store(largest + place * LANES, larger(held, sinking));
                sinking = smaller(held, sinking);
            }
        }
        vector ceiling = load(largest + (rank - 1) * LANES);
        ceiling = choose((bits)(ceiling > splat(-INFINITE)), ceiling, load(largest));

        vector sums = splat(0.0);
        for (int64_t j = 0; j < n_columns; j++)
            sums += floored_exp(smaller(ceiling, gather(rows, j)) - finite_peak(ceiling));
        store_up_to(results + i, n_rows - i, ceiling + logarithm(sums));
    }
    return 0;
}
