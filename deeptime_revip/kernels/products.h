/* Sums over the frames of the products of two lines, for a block of pairs at a time. */

#ifndef PRODUCTS_H
#define PRODUCTS_H

#include "biases.h"

/* BLOCK x BLOCK sums fill the processor's registers, and each number that is loaded serves BLOCK of them. */
#define BLOCK 3

/* The index of the i-th line in the block from `first` on. At the end of `count` lines, the last is repeated. */
static inline int64_t in_block(int64_t first, int i, int64_t count)
{
    return first + i < count ? first + i : count - 1;
}

/* sums[i][j] = sum over f of left[row + i][f] * right[column + j][f], of n_left and n_right lines. */
static inline void block_of_products(const double *left, int64_t row, int64_t n_left, const double *right,
                                     int64_t column, int64_t n_right, int64_t size, double sums[BLOCK][BLOCK])
{
    const double *left_lines[BLOCK];
    const double *right_lines[BLOCK];
    vector totals[BLOCK][BLOCK];
    for (int i = 0; i < BLOCK; i++) {
        left_lines[i] = left + in_block(row, i, n_left) * LINE;
        right_lines[i] = right + in_block(column, i, n_right) * LINE;
        for (int j = 0; j < BLOCK; j++)
            totals[i][j] = splat(0.0);
    }
    for (int64_t f = 0; f < size; f += LANES)
        for (int i = 0; i < BLOCK; i++)
            for (int j = 0; j < BLOCK; j++)
                totals[i][j] += load(left_lines[i] + f) * load(right_lines[j] + f);
    for (int i = 0; i < BLOCK; i++)
        for (int j = 0; j < BLOCK; j++)
            sums[i][j] = sum_of_lanes(totals[i][j]);
}

/* Add those sums for all pairs to a (n_left, n_right) matrix. */
static inline void add_products(const double *left, int64_t n_left, const double *right, int64_t n_right, int64_t size,
                                double *matrix)
{
    double sums[BLOCK][BLOCK];
    for (int64_t column = 0; column < n_right; column += BLOCK) {
        for (int64_t row = 0; row < n_left; row += BLOCK) {
            block_of_products(left, row, n_left, right, column, n_right, size, sums);
            for (int i = 0; i < BLOCK && row + i < n_left; i++)
                for (int j = 0; j < BLOCK && column + j < n_right; j++)
                    matrix[(row + i) * n_right + column + j] += sums[i][j];
        }
    }
}

#endif
