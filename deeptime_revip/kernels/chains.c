/* Single passes over a transition matrix, and over its `jumps`: (2, n_edges), from tail to head and back. */

#include "edges.h"

/* Whether all pi are positive, and the two fluxes of every edge agree:
 *
 *     |pi_i P_ij - pi_j P_ji| <= relative * pi_i P_ij + absolute
 *
 * stationary: (size).
 */
KERNEL is_balanced(const Edges *edges, const double *jumps, const double *stationary, double relative, double absolute)
{
    for (int64_t state = 0; state < edges->size; state++)
        if (!(stationary[state] > 0.0))
            return 0;
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        double along = stationary[edges->tail[edge]] * jumps[edge];
        double against = stationary[edges->head[edge]] * jumps[edges->n_edges + edge];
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

/* The matrix S = sqrt(P * P.T), taken entry by entry.
 *
 * links: (n_edges), written: its entries; sums: (2, size), zeros, written: each state's jumps, and its links.
 */
KERNEL symmetrise(const Edges *edges, const double *jumps, double *links, double *sums)
{
    const double *forward = jumps;
    const double *backward = jumps + edges->n_edges;
    double *link_sums = sums + edges->size;
    for (int64_t edge = 0; edge < edges->n_edges; edge++)
        links[edge] = __builtin_sqrt(forward[edge]) * __builtin_sqrt(backward[edge]);

    for (int64_t edge = 0; edge < edges->n_edges;) {
        int64_t tail = edges->tail[edge];
        double leaving = 0.0;
        double linked = 0.0;
        for (; starts_at(edges, edge, tail); edge++) {
            leaving += forward[edge];
            linked += links[edge];
            sums[edges->head[edge]] += backward[edge];
            link_sums[edges->head[edge]] += links[edge];
        }
        sums[tail] += leaving;
        link_sums[tail] += linked;
    }
    return 0;
}

/* The reactive flux pi_i behind_i P_ij ahead_j, from the backward and the forward committor.
 *
 * If the chain `is_reversible`, both directions take the same pi_i P_ij, so that its rounding is no net flux.
 * stationary, behind, ahead: (size); fluxes: (4, n_edges), written: gross along and against each edge, and then net;
 * outflows: (size), zeros, written: the net flux out of each state.
 */
KERNEL reactive_fluxes(const Edges *edges, const double *jumps, int64_t is_reversible, const double *stationary,
                       const double *behind, const double *ahead, double *fluxes, double *outflows)
{
    int64_t n_edges = edges->n_edges;
    for (int64_t edge = 0; edge < n_edges; edge++) {
        int64_t tail = edges->tail[edge];
        int64_t head = edges->head[edge];
        double along = stationary[tail] * jumps[edge];
        double against = is_reversible ? along : stationary[head] * jumps[n_edges + edge];
        along *= behind[tail] * ahead[head];
        against *= behind[head] * ahead[tail];
        double net = along - against;
        fluxes[edge] = along;
        fluxes[n_edges + edge] = against;
        fluxes[2 * n_edges + edge] = 0.5 * (__builtin_fabs(net) + net);
        fluxes[3 * n_edges + edge] = 0.5 * (__builtin_fabs(net) - net);
        outflows[tail] += net;
        outflows[head] -= net;
    }
    return 0;
}
