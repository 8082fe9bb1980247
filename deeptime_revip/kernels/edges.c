/* Single passes over the edges of a graph, and the way from a dense transition matrix to them. */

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

/* Whether the two fluxes of every edge agree: |pi_t forward - pi_h backward| <= relative * pi_t forward + absolute.
 *
 * forward, backward: (n_edges); stationary: (size).
 */
KERNEL is_balanced(const Edges *edges, const double *forward, const double *backward, const double *stationary,
                   double relative, double absolute)
{
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        double along = stationary[edges->tail[edge]] * forward[edge];
        double against = stationary[edges->head[edge]] * backward[edge];
        if (!(__builtin_fabs(along - against) <= relative * along + absolute))
            return 0;
    }
    return 1;
}

/* One more than the number of positive entries off the diagonal of a (size, size) matrix.
 *
 * It is 0 if an entry is negative, or the sum of a row is further from 1 than the tolerance.
 */
KERNEL count_jumps(const double *matrix, int64_t size, double tolerance)
{
    int64_t n_jumps = 0;
    for (const double *row = matrix; row < matrix + size * size; row += size) {
        vector sums = splat(0.0);
        vector least = splat(0.0);
        bits n_positive = {0};
        for (int64_t column = 0; column < size; column += LANES) {
            vector entries = load_up_to(row + column, size - column, 0.0);
            sums += entries;
            least = smaller(entries, least);
            n_positive -= (bits)(entries > splat(0.0)); /* a comparison that holds is -1 */
        }
        if (!(__builtin_fabs(sum_of_lanes(sums) - 1.0) <= tolerance) || smallest_lane(least) < 0.0)
            return 0;
        for (int lane = 0; lane < LANES; lane++)
            n_jumps += n_positive[lane];
    }
    for (int64_t state = 0; state < size; state++)
        n_jumps -= matrix[state * size + state] > 0.0;
    return n_jumps + 1;
}

/* The pairs of states with a positive entry in either direction, up to `room` of them. Returns their number.
 *
 * matrix: (size, size); tail, head: (room + 1), written.
 */
KERNEL list_edges(const double *matrix, int64_t size, int64_t room, int64_t *tail, int64_t *head)
{
    int64_t n_edges = 0;
    for (int64_t row = 0; row < size; row++) {
        for (int64_t column = row + 1; column < size && n_edges < room; column++) {
            tail[n_edges] = row;
            head[n_edges] = column;
            n_edges += matrix[row * size + column] + matrix[column * size + row] > 0.0;
        }
    }
    return n_edges;
}

/* The entries of a matrix on the edges. Returns how many are positive, or 0 if some edge has none that is.
 *
 * matrix: (size, size); entries: (2, n_edges), written: from tail to head, and from head to tail.
 */
KERNEL read_edges(const Edges *edges, const double *matrix, double *entries)
{
    int64_t n_positive = 0;
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        double forward = matrix[edges->tail[edge] * edges->size + edges->head[edge]];
        double backward = matrix[edges->head[edge] * edges->size + edges->tail[edge]];
        if (!(forward + backward > 0.0))
            return 0;
        entries[edge] = forward;
        entries[edges->n_edges + edge] = backward;
        n_positive += (forward > 0.0) + (backward > 0.0);
    }
    return n_positive;
}
