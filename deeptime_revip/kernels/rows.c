/* Between a sparse matrix that is stored by rows (CSR), and values on the edges of a graph. */

#include "edges.h"

typedef struct {
    int64_t size;
    int64_t room;     /* the length of `columns` and of `values` */
    int64_t *starts;  /* (size + 1): where each row's entries begin */
    int32_t *columns; /* rising within each row */
    double *values;
} Rows;

static int has_sound_starts(const Rows *matrix)
{
    for (int64_t row = 0; row < matrix->size; row++)
        if (matrix->starts[row] > matrix->starts[row + 1])
            return 0;
    return matrix->starts[0] == 0 && matrix->starts[matrix->size] <= matrix->room;
}

/* The entries of a (size, size) array that are not 0. Returns their number. matrix: written. */
KERNEL compress_rows(const double *dense, const Rows *matrix)
{
    int64_t place = 0;
    for (int64_t row = 0; row < matrix->size; row++, dense += matrix->size) {
        matrix->starts[row] = place;
        /* A zero is written too, and then written over. That needs no branch, but room for one more. */
        for (int64_t column = 0; column < matrix->size && place < matrix->room; column++) {
            matrix->columns[place] = column;
            matrix->values[place] = dense[column];
            place += dense[column] != 0.0;
        }
    }
    return matrix->starts[matrix->size] = place;
}

/* The transpose of the entries below the diagonal. Returns their number, or -1 unless the matrix is as promised.
 *
 * transposed: written; its starts are (size + 2) zeros, and it has room for all entries.
 */
KERNEL transpose_lower(const Rows *matrix, const Rows *transposed)
{
    if (!has_sound_starts(matrix))
        return -1;

    /* Placing an entry moves its row's start on. They begin one place late, and so end where they belong. */
    int64_t *next = transposed->starts + 1;
    for (int64_t row = 0; row < matrix->size; row++) {
        int64_t before = -1;
        for (int64_t k = matrix->starts[row]; k < matrix->starts[row + 1]; k++) {
            int64_t column = matrix->columns[k];
            if (column <= before || column >= matrix->size)
                return -1;
            next[column + 1] += column < row;
            before = column;
        }
    }
    for (int64_t row = 0; row < matrix->size; row++)
        next[row + 1] += next[row];

    for (int64_t row = 0; row < matrix->size; row++) {
        for (int64_t k = matrix->starts[row]; k < matrix->starts[row + 1] && matrix->columns[k] < row; k++) {
            int64_t place = next[matrix->columns[k]]++;
            transposed->columns[place] = row;
            transposed->values[place] = matrix->values[k];
        }
    }
    return next[matrix->size];
}

/* Pairs each entry with its mirror image, by merging the rows of the matrix with those from `transpose_lower`.
 *
 * Returns the number of edges. tail, head, forward, backward: with room for all entries, written;
 * diagonal: (size), zeros, written.
 */
KERNEL pair_entries(const Rows *matrix, const Rows *transposed, int64_t *tail, int64_t *head, double *forward,
                    double *backward, double *diagonal)
{
    int64_t edge = 0;
    for (int64_t row = 0; row < matrix->size; row++) {
        int64_t above = matrix->starts[row];
        int64_t below = transposed->starts[row];
        const int64_t above_end = matrix->starts[row + 1];
        const int64_t below_end = transposed->starts[row + 1];
        while (above < above_end && matrix->columns[above] < row)
            above++;
        if (above < above_end && matrix->columns[above] == row)
            diagonal[row] = matrix->values[above++];

        for (; above < above_end || below < below_end; edge++) {
            /* Where a row has ended, any entry may be read, since it counts as 0. Branches would be guessed wrong. */
            int64_t column_above = above < above_end ? matrix->columns[above] : matrix->size;
            int64_t column_below = below < below_end ? transposed->columns[below] : matrix->size;
            int64_t has_above = column_above <= column_below;
            int64_t has_below = column_below <= column_above;
            double value_above[] = {0.0, matrix->values[above * has_above]};
            double value_below[] = {0.0, transposed->values[below * has_below]};
            tail[edge] = row;
            head[edge] = has_above ? column_above : column_below;
            forward[edge] = value_above[has_above];
            backward[edge] = value_below[has_below];
            above += has_above;
            below += has_below;
        }
    }
    return edge;
}

static inline void append(const Rows *matrix, int64_t *end_of_row, int64_t column, double value)
{
    if (value != 0.0) {
        int64_t place = (*end_of_row)++;
        matrix->columns[place] = column;
        matrix->values[place] = value;
    }
}

/* The way back, for edges that are sorted by tail and then by head. Zeros are not stored.
 *
 * Returns the number of entries, or -1 if the tails are out of order.
 * forward, backward: (n_edges); diagonal: (size);
 * matrix: written; its starts are (size + 2) zeros, and it has room for 2 n_edges + size entries.
 */
KERNEL fill_rows(const Edges *edges, const double *forward, const double *backward, const double *diagonal,
                 const Rows *matrix)
{
    int64_t *next = matrix->starts + 1; /* as in transpose_lower */
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        next[edges->tail[edge] + 1] += forward[edge] != 0.0;
        next[edges->head[edge] + 1] += backward[edge] != 0.0;
    }
    for (int64_t row = 0; row < edges->size; row++)
        next[row + 1] += next[row] + (diagonal[row] != 0.0);

    /* When a row's turn comes, the earlier ones have written all that lies left of its diagonal. */
    int64_t edge = 0;
    for (int64_t row = 0; row < edges->size; row++) {
        append(matrix, next + row, row, diagonal[row]);
        for (; starts_at(edges, edge, row); edge++) {
            append(matrix, next + row, edges->head[edge], forward[edge]);
            append(matrix, next + edges->head[edge], row, backward[edge]);
        }
    }
    return edge == edges->n_edges ? next[edges->size] : -1;
}

/* Whether the stored entries lead from every state to every other, by one depth-first search (Tarjan, 1972).
 *
 * They do if all states are reached, and from what lies below each one, some entry leads to an earlier state.
 * scratch: (4 * size), zeros. Returns -1 for an index out of range.
 */
KERNEL is_strongly_connected(const Rows *matrix, int64_t *scratch)
{
    if (!has_sound_starts(matrix))
        return -1;

    int64_t *rank = scratch; /* in the order of the search, from 1 */
    int64_t *earliest = rank + matrix->size;
    int64_t *parent = earliest + matrix->size;
    int64_t *n_followed = parent + matrix->size;
    int64_t n_reached = rank[0] = earliest[0] = 1;
    for (int64_t state = 0;;) {
        int64_t k = matrix->starts[state] + n_followed[state];
        int64_t least = earliest[state];
        int64_t unseen = -1;
        for (; k < matrix->starts[state + 1] && unseen < 0; k++) {
            int64_t column = matrix->columns[k];
            if (column < 0 || column >= matrix->size)
                return -1;
            if (!rank[column])
                unseen = column;
            else if (rank[column] < least)
                least = rank[column];
        }
        n_followed[state] = k - matrix->starts[state];
        earliest[state] = least;

        if (unseen >= 0) {
            parent[unseen] = state;
            rank[unseen] = earliest[unseen] = ++n_reached;
            state = unseen;
        } else if (least == rank[state]) {
            return state == 0 && n_reached == matrix->size;
        } else {
            state = parent[state];
            earliest[state] = least < earliest[state] ? least : earliest[state];
        }
    }
}
