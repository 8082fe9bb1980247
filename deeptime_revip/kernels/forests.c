/* Spanning forests, by merging trees edge by edge. With the shortest edges first, that is Kruskal's algorithm. */

#include "edges.h"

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

/* Takes each edge that joins two trees. Returns the number of trees that are left.
 *
 * keep: (n_edges), the edges that may be taken, or NULL for all; rise: (n_edges), or NULL for zeros;
 * heights: (size), written: they rise by `rise` along the edges that were taken, and are 0 at each tree's lowest node;
 * tree: (size), written: each node's, numbered in the order of their lowest nodes.
 */
KERNEL span_forest(const Edges *edges, const uint8_t *keep, const double *rise, double *heights, int64_t *tree)
{
    int64_t *parent = tree;
    int64_t n_trees = edges->size;
    for (int64_t node = 0; node < edges->size; node++) {
        parent[node] = node;
        heights[node] = 0.0;
    }
    for (int64_t edge = 0; edge < edges->n_edges && n_trees > 1; edge++) {
        if (parent[edges->tail[edge]] == parent[edges->head[edge]] || (keep && !keep[edge]))
            continue;
        double at_tail, at_head;
        int64_t of_tail = root_of(edges->tail[edge], parent, heights, &at_tail);
        int64_t of_head = root_of(edges->head[edge], parent, heights, &at_head);
        if (of_tail == of_head)
            continue;
        double between_roots = at_tail + (rise ? rise[edge] : 0.0) - at_head;
        int64_t later = of_tail < of_head ? of_head : of_tail;
        parent[later] = of_tail + of_head - later;
        heights[later] = later == of_head ? between_roots : -between_roots;
        n_trees--;
    }

    /* A parent comes before its children, and so is done when they need it. */
    int64_t n_numbered = 0;
    for (int64_t node = 0; node < edges->size; node++) {
        heights[node] += heights[parent[node]];
        tree[node] = parent[node] == node ? n_numbered++ : tree[parent[node]];
    }
    return n_trees;
}
