/* Single passes over the edges of a graph. */

#include "edges.h"

/* product = (L + diag(excess)) v, for the Laplacian L with these weights.
 *
 * Each edge adds and takes the same flow. So rounding leaves no force on a basin that moves as a whole, however weak
 * the links that hold it. weights: (n_edges); excess, v: (size); product: (size), written.
 */
KERNEL laplacian_product(const Edges *edges, const double *weights, const double *excess, const double *v,
                         double *product)
{
    for (int64_t node = 0; node < edges->size; node++)
        product[node] = excess[node] * v[node];

    int64_t edge = 0;
    while (edge < edges->n_edges) {
        int64_t tail = edges->tail[edge];
        double outflow = 0.0;
        for (; edge < edges->n_edges && edges->tail[edge] == tail; edge++) {
            double flow = weights[edge] * (v[tail] - v[edges->head[edge]]);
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
        int64_t edge = 0;
        while (edge < edges->n_edges) {
            int64_t tail = edges->tail[edge];
            double at_tail = 0.0;
            for (; edge < edges->n_edges && edges->tail[edge] == tail; edge++) {
                double share = counts[edge] / (v[tail] + v[edges->head[edge]]);
                at_tail += share;
                sums[edges->head[edge]] += share;
            }
            sums[tail] += at_tail;
        }
    }
    return 0;
}

/* The root of a node's tree. On the way, each node is hung on its grandparent, and `above_parent` follows. */
static int64_t root_of(int64_t node, int64_t *parent, double *above_parent, double *above_root)
{
    *above_root = 0.0;
    while (parent[node] != node) {
        above_parent[node] += above_parent[parent[node]];
        parent[node] = parent[parent[node]];
        *above_root += above_parent[node];
        node = parent[node];
    }
    return node;
}

/* Heights that rise by `rise` from tail to head on the edges of a spanning forest. Returns the number of its trees.
 *
 * rise: (n_edges); heights: (size), written; root: (size), written: the lowest node of each one's tree.
 */
KERNEL sum_along_forest(const Edges *edges, const double *rise, double *heights, int64_t *root)
{
    int64_t n_trees = edges->size;
    for (int64_t node = 0; node < edges->size; node++) {
        root[node] = node;
        heights[node] = 0.0;
    }
    for (int64_t edge = 0; edge < edges->n_edges && n_trees > 1; edge++) {
        double at_tail, at_head;
        int64_t of_tail = root_of(edges->tail[edge], root, heights, &at_tail);
        int64_t of_head = root_of(edges->head[edge], root, heights, &at_head);
        if (of_tail == of_head)
            continue;
        double between_roots = at_tail + rise[edge] - at_head;
        int64_t later = of_tail < of_head ? of_head : of_tail;
        root[later] = of_tail + of_head - later;
        heights[later] = later == of_head ? between_roots : -between_roots;
        n_trees--;
    }
    /* A parent comes before its children, and so is done when they need it. */
    for (int64_t node = 0; node < edges->size; node++) {
        heights[node] += heights[root[node]];
        root[node] = root[root[node]];
    }
    return n_trees;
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
