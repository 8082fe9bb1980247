/* Single passes over the edges of a graph. */

#include "edges.h"

/* Whether every edge leads from a node to a later one. */
KERNEL has_sound_edges(const Edges *edges)
{
    int64_t is_sound = 1;
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        int64_t tail = edges->tail[edge];
        int64_t head = edges->head[edge];
        is_sound &= (0 <= tail) & (tail < head) & (head < edges->size);
    }
    return is_sound;
}

/* rises = values[head] - values[tail].
 *
 * values: (size); rises: (n_edges), written.
 */
KERNEL find_rises(const Edges *edges, const double *values, double *rises)
{
    for (int64_t edge = 0; edge < edges->n_edges; edge++)
        rises[edge] = values[edges->head[edge]] - values[edges->tail[edge]];
    return 0;
}

/* Each edge adds `at_tail` to the sum of its tail, and `sign * at_head` to that of its head.
 *
 * at_tail, at_head: (n_edges); sums: (size), zeros, written.
 */
KERNEL sum_at_ends(const Edges *edges, const double *at_tail, const double *at_head, double sign, double *sums)
{
    for (int64_t edge = 0; edge < edges->n_edges;) {
        int64_t tail = edges->tail[edge];
        double sum = 0.0;
        for (; starts_at(edges, edge, tail); edge++) {
            sum += at_tail[edge];
            sums[edges->head[edge]] += sign * at_head[edge];
        }
        sums[tail] += sum;
    }
    return 0;
}

/* product = (W + diag(diagonal)) v, for the symmetric matrix W with these weights on the edges.
 *
 * weights: (n_edges); diagonal: (size), or NULL for zeros; v: (size); product: (size), written.
 */
KERNEL symmetric_product(const Edges *edges, const double *weights, const double *diagonal, const double *v,
                         double *product)
{
    for (int64_t node = 0; node < edges->size; node++)
        product[node] = diagonal ? diagonal[node] * v[node] : 0.0;

    for (int64_t edge = 0; edge < edges->n_edges;) {
        int64_t tail = edges->tail[edge];
        double at_tail = v[tail];
        double sum = 0.0;
        for (; starts_at(edges, edge, tail); edge++) {
            sum += weights[edge] * v[edges->head[edge]];
            product[edges->head[edge]] += weights[edge] * at_tail;
        }
        product[tail] += sum;
    }
    return 0;
}

/* product = (L + diag(excess)) v, for the Laplacian L with these weights. The arguments are as above.
 *
 * Each edge adds and takes the same flow. So rounding leaves no force on a basin that moves as a whole, however weak
 * the links that hold it.
 */
KERNEL laplacian_product(const Edges *edges, const double *weights, const double *excess, const double *v,
                         double *product)
{
    for (int64_t node = 0; node < edges->size; node++)
        product[node] = excess ? excess[node] * v[node] : 0.0;

    for (int64_t edge = 0; edge < edges->n_edges;) {
        int64_t tail = edges->tail[edge];
        double at_tail = v[tail];
        double outflow = 0.0;
        for (; starts_at(edges, edge, tail); edge++) {
            double flow = weights[edge] * (at_tail - v[edges->head[edge]]);
            outflow += flow;
            product[edges->head[edge]] -= flow;
        }
        product[tail] += outflow;
    }
    return 0;
}

/* sums_i = sum over the edges of i of counts / (v_i + v_j), for each row of v.
 *
 * counts: (n_edges); v: (n_rows, size); sums: (n_rows, size), zeros, written.
 */
KERNEL sum_shares(const Edges *edges, const double *counts, const double *v, int64_t n_rows, double *sums)
{
    for (int64_t row = 0; row < n_rows; row++, v += edges->size, sums += edges->size) {
        for (int64_t edge = 0; edge < edges->n_edges;) {
            int64_t tail = edges->tail[edge];
            double at_tail = 0.0;
            for (; starts_at(edges, edge, tail); edge++) {
                double share = counts[edge] / (v[tail] + v[edges->head[edge]]);
                at_tail += share;
                sums[edges->head[edge]] += share;
            }
            sums[tail] += at_tail;
        }
    }
    return 0;
}

/* matrix: (size, stride), written on the edges and the diagonal; above, below: (n_edges); diagonal: (size) or NULL. */
KERNEL fill_matrix(const Edges *edges, const double *above, const double *below, const double *diagonal, double *matrix,
                   int64_t stride)
{
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        matrix[edges->tail[edge] * stride + edges->head[edge]] = above[edge];
        matrix[edges->head[edge] * stride + edges->tail[edge]] = below[edge];
    }
    for (int64_t node = 0; diagonal && node < edges->size; node++)
        matrix[node * stride + node] = diagonal[node];
    return 0;
}
