/* An undirected graph. Values on it are vectors in the order of its edges. */

#ifndef EDGES_H
#define EDGES_H

#include "vectors.h"

typedef struct {
    int64_t size;        /* the number of nodes */
    int64_t n_edges;
    const int64_t *tail; /* (n_edges), each below its head */
    const int64_t *head; /* (n_edges) */
} Edges;

/* A loop takes the edges of one tail together, and so keeps that node's sum in a register. */
static inline int starts_at(const Edges *edges, int64_t edge, int64_t tail)
{
    return edge < edges->n_edges && edges->tail[edge] == tail;
}

#endif
