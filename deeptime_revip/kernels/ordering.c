/* An order of elimination that makes few new links: approximate minimum degree (Amestoy, Davis and Duff, 1996).
 *
 * Eliminating a node links all its neighbours to each other. Those links are not listed. The node becomes a *clique*
 * instead, whose list holds the neighbours. So a waiting node has a list of other waiting nodes and of cliques. Nodes
 * with equal lists are *merged* into one of a larger weight. The next *pivot* is always a node of the least degree.
 */

#include "edges.h"

#define NONE (-1)

typedef struct {
    enum { WAITING, CLIQUE, GONE } kind;
    int64_t start, length;            /* of its list */
    int64_t weight;                   /* the number of nodes that it stands for */
    int64_t degree;                   /* the weight of its neighbours: an upper bound, but exact for a clique */
    int64_t outside;                  /* of a clique: the weight of its nodes outside the newest clique */
    int64_t mark, twin_mark;          /* the last stamps that it was given */
    int64_t next, previous;           /* among the nodes of its degree */
    int64_t hash, next_of_hash;
    int64_t next_merged, last_merged; /* the nodes that it stands for, beginning with itself */
} Node;

_Static_assert(sizeof(Node) == 14 * sizeof(int64_t), "ordering.py makes room for the nodes");

typedef struct {
    int64_t n_ordered;
    int64_t n_wanted; /* all but the hubs */
    int64_t used;     /* of the lists */
    int64_t least_degree;
    int64_t stamp;
} Progress;

/* The pointers but the first two are to (size) entries. All are written. */
typedef struct {
    Progress *progress;
    int64_t *lists;
    int64_t room; /* of the lists */
    int64_t size;
    Node *nodes;
    int64_t *first_of_degree;
    int64_t *first_of_hash;
    int64_t *order;  /* the nodes, in the order of their elimination */
    int64_t *border; /* for each node, its number of neighbours at that time */
    int64_t *parent; /* and the later node that takes over its clique, or NONE */
} Ordering;

static void file_by_degree(const Ordering *o, int64_t index)
{
    Node *node = o->nodes + index;
    node->previous = NONE;
    node->next = o->first_of_degree[node->degree];
    if (node->next != NONE)
        o->nodes[node->next].previous = index;
    o->first_of_degree[node->degree] = index;
    if (node->degree < o->progress->least_degree)
        o->progress->least_degree = node->degree;
}

static void unfile(const Ordering *o, const Node *node)
{
    if (node->next != NONE)
        o->nodes[node->next].previous = node->previous;
    if (node->previous != NONE)
        o->nodes[node->previous].next = node->next;
    else
        o->first_of_degree[node->degree] = node->next;
}

static void merge(const Ordering *o, Node *into, int64_t index)
{
    Node *node = o->nodes + index;
    o->nodes[into->last_merged].next_merged = index;
    into->last_merged = node->last_merged;
    into->weight += node->weight;
    node->kind = GONE;
}

static void absorb(const Ordering *o, Node *clique, int64_t pivot)
{
    o->parent[clique->last_merged] = pivot;
    clique->kind = GONE;
}

/* Lists each node's neighbours. The lists need room for 2 * n_edges.
 *
 * A *hub*, with more than `most_neighbours`, would be visited at nearly every step. So the hubs simply come last.
 */
KERNEL start_ordering(const Ordering *o, const Edges *edges, int64_t most_neighbours)
{
    Node *nodes = o->nodes;
    Progress *progress = o->progress;
    *progress = (Progress){.n_wanted = o->size};
    for (int64_t i = 0; i < o->size; i++) {
        nodes[i] = (Node){.kind = WAITING, .weight = 1, .next_merged = NONE, .last_merged = i};
        o->first_of_degree[i] = o->first_of_hash[i] = o->parent[i] = NONE;
    }
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        nodes[edges->tail[edge]].degree++;
        nodes[edges->head[edge]].degree++;
    }
    for (int64_t i = 0; i < o->size; i++) {
        nodes[i].start = progress->used;
        progress->used += nodes[i].degree;
        if (nodes[i].degree > most_neighbours) {
            nodes[i].kind = GONE;
            o->border[i] = o->size - progress->n_wanted;
            o->parent[i] = o->border[i] ? o->order[progress->n_wanted] : NONE;
            o->order[--progress->n_wanted] = i;
        }
    }
    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        Node *tail = nodes + edges->tail[edge];
        Node *head = nodes + edges->head[edge];
        o->lists[tail->start + tail->length++] = edges->head[edge];
        o->lists[head->start + head->length++] = edges->tail[edge];
    }
    for (int64_t i = o->size - 1; i >= 0; i--) {
        if (nodes[i].degree >= o->size) /* an edge is there twice */
            nodes[i].degree = o->size - 1;
        if (nodes[i].kind == WAITING)
            file_by_degree(o, i);
    }
    return 0;
}

static void add_to_clique(const Ordering *o, int64_t index, int64_t stamp)
{
    Node *node = o->nodes + index;
    if (node->kind != WAITING || node->mark == stamp)
        return;
    node->mark = stamp;
    unfile(o, node);
    o->lists[o->progress->used++] = index;
}

/* The pivot becomes a clique, of its neighbours and of the nodes in its cliques. They all get the stamp. */
static void form_clique(const Ordering *o, int64_t index, int64_t stamp)
{
    Node *pivot = o->nodes + index;
    int64_t start = o->progress->used;
    unfile(o, pivot);
    pivot->kind = GONE; /* until its neighbours have struck it from their lists */
    for (int64_t k = 0; k < pivot->length; k++) {
        int64_t entry = o->lists[pivot->start + k];
        Node *other = o->nodes + entry;
        add_to_clique(o, entry, stamp);
        if (other->kind != CLIQUE)
            continue;
        for (int64_t m = 0; m < other->length; m++)
            add_to_clique(o, o->lists[other->start + m], stamp);
        absorb(o, other, index);
    }
    pivot->start = start;
    pivot->length = o->progress->used - start;
}

/* Takes a node of the newest clique out of the `outside` of its other cliques. */
static void count_as_inside(const Ordering *o, const Node *node, int64_t stamp)
{
    for (int64_t k = 0; k < node->length; k++) {
        Node *clique = o->nodes + o->lists[node->start + k];
        if (clique->kind != CLIQUE)
            continue;
        if (clique->mark != stamp)
            clique->outside = clique->degree;
        clique->mark = stamp;
        clique->outside -= node->weight;
    }
}

/* Strikes from a node's list what the newest clique covers, and adds that. Returns the weight of what is left. */
static int64_t prune(const Ordering *o, Node *node, int64_t pivot, int64_t stamp)
{
    int64_t *list = o->lists + node->start;
    int64_t n_kept = 0;
    int64_t outside = 0;
    node->hash = 0;
    for (int64_t k = 0; k < node->length; k++) {
        Node *other = o->nodes + list[k];
        if (other->kind == CLIQUE && other->outside == 0)
            absorb(o, other, pivot);
        if (other->kind == GONE || (other->kind == WAITING && other->mark == stamp))
            continue;
        outside += other->kind == CLIQUE ? other->outside : other->weight;
        node->hash += list[k];
        list[n_kept++] = list[k];
    }
    /* There is room, since the list held either the pivot or one of its cliques. */
    list[n_kept++] = pivot;
    node->length = n_kept;
    node->hash %= o->size;
    return outside;
}

/* Of the nodes with one hash, merges those whose lists are equal. */
static void merge_twins(const Ordering *o, int64_t hash)
{
    for (int64_t i = o->first_of_hash[hash]; i != NONE; i = o->nodes[i].next_of_hash) {
        Node *node = o->nodes + i;
        if (node->kind != WAITING || node->next_of_hash == NONE)
            continue;
        int64_t stamp = ++o->progress->stamp;
        for (int64_t k = 0; k < node->length; k++)
            o->nodes[o->lists[node->start + k]].twin_mark = stamp;
        for (int64_t j = node->next_of_hash; j != NONE; j = o->nodes[j].next_of_hash) {
            const Node *other = o->nodes + j;
            int is_twin = other->kind == WAITING && other->length == node->length;
            for (int64_t k = 0; is_twin && k < other->length; k++)
                is_twin = o->nodes[o->lists[other->start + k]].twin_mark == stamp;
            if (is_twin)
                merge(o, node, j);
        }
    }
    o->first_of_hash[hash] = NONE;
}

/* Eliminates one node, with all that have no neighbour outside its clique. Returns a measure of the work. */
static int64_t take_pivot(const Ordering *o, int64_t index)
{
    Progress *progress = o->progress;
    Node *pivot = o->nodes + index;
    int64_t stamp = ++progress->stamp;
    form_clique(o, index, stamp);
    const int64_t *clique = o->lists + pivot->start;
    int64_t work = 1;
    for (int64_t k = 0; k < pivot->length; k++) {
        count_as_inside(o, o->nodes + clique[k], stamp);
        work += o->nodes[clique[k]].length;
    }

    /* 1. For now, a node's degree holds only its neighbours outside the clique. */
    pivot->degree = 0;
    for (int64_t k = 0; k < pivot->length; k++) {
        Node *node = o->nodes + clique[k];
        int64_t outside = prune(o, node, index, stamp);
        if (outside == 0) {
            merge(o, pivot, clique[k]);
            continue;
        }
        pivot->degree += node->weight;
        node->degree = outside < node->degree ? outside : node->degree;
        node->next_of_hash = o->first_of_hash[node->hash];
        o->first_of_hash[node->hash] = clique[k];
    }
    for (int64_t k = 0; k < pivot->length; k++)
        merge_twins(o, o->nodes[clique[k]].hash);

    /* 2. The pivot's nodes take their places. */
    int64_t border = pivot->degree + pivot->weight;
    for (int64_t i = index; i != NONE; i = o->nodes[i].next_merged) {
        o->order[progress->n_ordered++] = i;
        o->border[i] = --border;
        o->parent[i] = o->nodes[i].next_merged;
    }
    pivot->kind = CLIQUE;

    /* 3. The others wait under their new degrees. */
    int64_t n_left = o->size - progress->n_ordered;
    for (int64_t k = 0; k < pivot->length; k++) {
        Node *node = o->nodes + clique[k];
        if (node->kind != WAITING)
            continue;
        int64_t with_itself = node->degree + pivot->degree;
        node->degree = (with_itself < n_left ? with_itself : n_left) - node->weight;
        file_by_degree(o, clique[k]);
    }
    return work;
}

/* Goes on until about so much work is done, or the lists have no room for another `size` entries.
 *
 * Returns the number of nodes that are still to be ordered.
 */
KERNEL continue_ordering(const Ordering *o, int64_t work)
{
    Progress *progress = o->progress;
    while (progress->n_ordered < progress->n_wanted && work > 0 && progress->used + o->size <= o->room) {
        while (o->first_of_degree[progress->least_degree] == NONE)
            progress->least_degree++;
        work -= take_pivot(o, o->first_of_degree[progress->least_degree]);
    }
    return progress->n_wanted - progress->n_ordered;
}

/* Puts each node right behind its descendants, which changes no link. Then joins consecutive nodes into *panels* of up
 * to `most_pivots`, which are eliminated together, if that stores few zeros. Returns the number of panels.
 *
 * position: (size), written: each node's new place; firsts: (size + 1), written: where each panel begins.
 */
KERNEL cut_into_panels(const Ordering *o, int64_t most_pivots, double zeros_per_link, int64_t *position,
                       int64_t *firsts)
{
    /* The two tables have served their purpose. */
    int64_t *subtree = o->first_of_degree;
    int64_t *free_end = o->first_of_hash;
    for (int64_t i = 0; i < o->size; i++)
        subtree[i] = 1;
    for (int64_t k = 0; k < o->size; k++)
        if (o->parent[o->order[k]] != NONE)
            subtree[o->parent[o->order[k]]] += subtree[o->order[k]];
    int64_t end_of_roots = o->size;
    for (int64_t k = o->size - 1; k >= 0; k--) {
        int64_t i = o->order[k];
        int64_t *end = o->parent[i] == NONE ? &end_of_roots : free_end + o->parent[i];
        position[i] = free_end[i] = *end - 1;
        *end -= subtree[i];
    }
    for (int64_t i = 0; i < o->size; i++)
        o->order[position[i]] = i;

    int64_t n_panels = 0;
    int64_t n_pivots = 0;
    int64_t n_links = 0;
    for (int64_t k = 0; k < o->size; k++) {
        int64_t i = o->order[k];
        n_pivots++;
        n_links += o->border[i];
        int64_t n_zeros = n_pivots * o->border[i] + n_pivots * (n_pivots - 1) / 2 - n_links;
        int follows_child = k > 0 && o->parent[o->order[k - 1]] == i;
        if (!follows_child || n_pivots > most_pivots || n_zeros > zeros_per_link * n_links) {
            firsts[n_panels++] = k;
            n_pivots = 1;
            n_links = o->border[i];
        }
    }
    firsts[n_panels] = o->size;
    return n_panels;
}
