/* Gaussian elimination without subtraction (Grassmann, Taksar and Heyman, 1985), dense or sparse.
 *
 * The system is (exit_i + sum_j jump_ij) x_i - sum_j jump_ij x_j = b_i. To eliminate a *pivot* p, every later state i
 * takes over its jumps and its exit, in proportion:
 *
 *     d_p = exit_p + sum over later j of jump_pj
 *     jump_ij += jump_ip jump_pj / d_p        exit_i += jump_ip exit_p / d_p
 *
 * Only positive numbers are added, so every entry is accurate, however small.
 *
 * Any other matrix has its diagonal given, and minus its other entries as jumps. Its pivots are found as usual:
 *
 *     diagonal_i -= jump_ip jump_pi / d_p
 *
 * It also moves away from 0 by a `margin` of that term, so that rounding cannot cancel it or change its sign.
 *
 * States are named by their position in the order. Consecutive pivots form a *panel*. Its *front* is those pivots, and
 * then the later states that are linked to any of them, in order. For each pivot, a panel has a row of `outward` jumps
 * to its front, and one of `inward` jumps from it. Only the entries beyond the pivot's own column have a meaning.
 */

#include "edges.h"

#define MOST_PIVOTS 32
/* So many rows and columns are updated at once, which fills the processor's registers. */
#define ROWS (LANES == 8 ? 8 : 4)
#define COLUMNS (2 * LANES)

typedef struct {
    int64_t size;
    int64_t n_panels;
    const int64_t *position; /* (size): of each node */
    const int64_t *panel_of; /* (size): of each state */
    const int64_t *firsts;   /* (n_panels + 1): where each panel's pivots begin */
    const int64_t *starts;   /* (n_panels + 1): where its front begins in `fronts` */
    const int64_t *offsets;  /* (n_panels + 1): where its rows begin in `outward` and in `inward` */
    int64_t *fronts;
    int64_t *places;         /* (n_edges): where each edge's two jumps lie */
} Panels;

typedef struct {
    double *outward;  /* (offsets[n_panels] + COLUMNS), since whole vectors are read */
    double *inward;   /* likewise; the same array if the jumps are symmetric */
    double *pivots;   /* (size): each state's exit, until it is eliminated; then its d */
    const double *margin; /* NULL, unless the exits are the matrix's diagonal */
    struct {
        int64_t panel, row;  /* zeros at first: where `eliminate` goes on, in the panels and in the front */
        int64_t column_of[]; /* (size), for its own use */
    } *progress;
} Factor;

static inline int64_t later_end(const Panels *panels, const Edges *edges, int64_t edge)
{
    int64_t tail = panels->position[edges->tail[edge]];
    int64_t head = panels->position[edges->head[edge]];
    return tail > head ? tail : head;
}

/* later: (n_edges), written: the position of each edge's later end. */
KERNEL find_later_ends(const Panels *panels, const Edges *edges, int32_t *later)
{
    for (int64_t edge = 0; edge < edges->n_edges; edge++)
        later[edge] = later_end(panels, edges, edge);
    return 0;
}

/* Finds the width of each front. If `fronts` is not NULL, also writes that and `places`, given `starts` and `offsets`.
 *
 * A state joins the front of each earlier neighbour's panel, and then that of the panel's *parent*, which holds the
 * first state beyond its pivots, and so on.
 *
 * sorted: (n_edges), the edges by their later end; widths: (n_panels), written; scratch: (2 * n_panels).
 */
KERNEL find_fronts(const Panels *panels, const Edges *edges, const int64_t *sorted, int64_t *widths, int64_t *scratch)
{
    int64_t *parent = scratch;
    int64_t *newest = scratch + panels->n_panels;
    const int64_t *position = panels->position;
    int64_t next = 0;
    for (int64_t state = 0; state < panels->size; state++) {
        int64_t own = panels->panel_of[state];
        if (state == panels->firsts[own])
            parent[own] = newest[own] = -1;
        widths[own] = state - panels->firsts[own] + 1;
        if (panels->fronts)
            panels->fronts[panels->starts[own] + widths[own] - 1] = state;

        for (; next < edges->n_edges && later_end(panels, edges, sorted[next]) == state; next++) {
            int64_t edge = sorted[next];
            int64_t earlier = position[edges->tail[edge]] + position[edges->head[edge]] - state;
            int64_t home = panels->panel_of[earlier];
            for (int64_t panel = home; panel != own && newest[panel] != state; panel = parent[panel]) {
                if (panels->fronts)
                    panels->fronts[panels->starts[panel] + widths[panel]] = state;
                widths[panel]++;
                newest[panel] = state;
                if (parent[panel] < 0)
                    parent[panel] = own;
            }
            if (panels->fronts) {
                int64_t row = (earlier - panels->firsts[home]) * (panels->starts[home + 1] - panels->starts[home]);
                panels->places[edge] = panels->offsets[home] + row + widths[home] - 1;
            }
        }
    }
    return 0;
}

/* Adds a system to a factor that holds zeros. A node that `absorbs` loses its jumps, and has the exit 1.
 *
 * forward, backward: (n_edges), from tail to head and back; exits: (size), or NULL for `leak` alone;
 * absorbs: (size), or NULL for none.
 */
KERNEL load_jumps(const Panels *panels, const Edges *edges, const Factor *factor, const double *forward,
                  const double *backward, const double *exits, double leak, const uint8_t *absorbs)
{
    for (int64_t node = 0; node < panels->size; node++) {
        double exit = exits ? leak + exits[node] : leak;
        factor->pivots[panels->position[node]] = absorbs && absorbs[node] ? 1.0 : exit;
    }

    for (int64_t edge = 0; edge < edges->n_edges; edge++) {
        int64_t tail = edges->tail[edge];
        int64_t head = edges->head[edge];
        double from_tail = absorbs && absorbs[tail] ? 0.0 : forward[edge];
        double from_head = absorbs && absorbs[head] ? 0.0 : backward[edge];
        int tail_is_first = panels->position[tail] < panels->position[head];
        factor->outward[panels->places[edge]] += tail_is_first ? from_tail : from_head;
        if (factor->inward != factor->outward)
            factor->inward[panels->places[edge]] += tail_is_first ? from_head : from_tail;
    }
    return 0;
}

/* One panel, as the loops below need it. */
typedef struct {
    int64_t first, n_pivots, width, offset;
    const int64_t *front;
} Panel;

static inline Panel panel_at(const Panels *panels, int64_t index)
{
    return (Panel){.first = panels->firsts[index],
                   .n_pivots = panels->firsts[index + 1] - panels->firsts[index],
                   .width = panels->starts[index + 1] - panels->starts[index],
                   .offset = panels->offsets[index],
                   .front = panels->fronts + panels->starts[index]};
}

/* What some pivots of a `source` panel pass on to the rows of a `target`, which may be the same. */
typedef struct {
    Panel source, target;
    int64_t first_pivot, end_pivot; /* in the source */
    const double *inverses;         /* 1 / d of the source's pivots */
    const int64_t *column_of;       /* where each state of the source's front is in the target's; NULL for the same */
} Update;

static inline void add_to_row(double *row, const int64_t *column_of, int64_t column, int64_t width, vector values)
{
    int64_t count = width - column < LANES ? width - column : LANES;
    int64_t first = column_of && count > 0 ? column_of[column] : column;
    if (count == LANES && (!column_of || column_of[column + LANES - 1] == first + LANES - 1))
        store(row + first, load(row + first) + values);
    else
        for (int lane = 0; lane < count; lane++)
            row[column_of ? column_of[column + lane] : column + lane] += values[lane];
}

/* onward[i][j] += sum over p of into[p][i] onward[p][j] / d_p, for `n_rows` states i from `row` on, and j > i. */
static inline __attribute__((always_inline)) void update_rows(const Update *update, const double *into, double *onward,
                                                              int64_t row, const int n_rows)
{
    const int64_t width = update->source.width;
    const int64_t *column_of = update->column_of;
    const double *source = onward + update->source.offset;
    double *rows = onward + update->target.offset;

    double shares[MOST_PIVOTS][ROWS];
    for (int64_t p = update->first_pivot; p < update->end_pivot; p++)
        for (int i = 0; i < n_rows; i++)
            shares[p][i] = into[update->source.offset + p * width + row + i] * update->inverses[p];

    for (int64_t column = row + 1; column < width; column += COLUMNS) {
        vector sums[ROWS][2];
        for (int i = 0; i < n_rows; i++)
            sums[i][0] = sums[i][1] = splat(0.0);
        for (int64_t p = update->first_pivot; p < update->end_pivot; p++) {
            vector left = load(source + p * width + column);
            vector right = load(source + p * width + column + LANES);
            for (int i = 0; i < n_rows; i++) {
                sums[i][0] += shares[p][i] * left;
                sums[i][1] += shares[p][i] * right;
            }
        }
        for (int i = 0; i < n_rows; i++) {
            double *target = rows + (column_of ? column_of[row + i] : row + i) * update->target.width;
            add_to_row(target, column_of, column, width, sums[i][0]);
            add_to_row(target, column_of, column + LANES, width, sums[i][1]);
        }
    }
}

/* For the states from `row` to `end` in the source's front. The inward jumps follow the same formula, mirrored. */
static void pass_on(const Update *update, const Factor *factor, int64_t row, int64_t end)
{
    int n_sides = factor->inward == factor->outward ? 1 : 2;
    for (int side = 0; side < n_sides; side++) {
        const double *into = side ? factor->outward : factor->inward;
        double *onward = side ? factor->inward : factor->outward;
        int64_t next = row;
        for (; next + ROWS <= end; next += ROWS)
            update_rows(update, into, onward, next, ROWS);
        for (; next + 2 <= end; next += 2)
            update_rows(update, into, onward, next, 2);
        if (next < end)
            update_rows(update, into, onward, next, 1);
    }
}

static inline double sum_of(const double *values, int64_t count)
{
    vector sums = splat(0.0);
    int64_t k = 0;
    for (; k + LANES <= count; k += LANES)
        sums += load(values + k);
    double sum = sum_of_lanes(sums);
    for (; k < count; k++)
        sum += values[k];
    return sum;
}

/* Finds the d of each pivot, and passes on its exit, and its jumps as far as they stay within the panel's rows. */
static void eliminate_pivots(Panel panel, const Factor *factor)
{
    double inverses[MOST_PIVOTS];
    Update update = {.source = panel, .target = panel, .inverses = inverses};
    for (int64_t p = 0; p < panel.n_pivots; p++) {
        /* A block of rows takes all pivots before it at once. Then each row takes those before it in the block. */
        int64_t block = p - p % ROWS;
        int64_t block_end = block + ROWS < panel.n_pivots ? block + ROWS : panel.n_pivots;
        int opens_block = p == block;
        update.first_pivot = opens_block ? 0 : block;
        update.end_pivot = p;
        if (p > 0)
            pass_on(&update, factor, p, opens_block ? block_end : p + 1);

        const double *outward = factor->outward + panel.offset + p * panel.width;
        const double *inward = factor->inward + panel.offset + p * panel.width;
        double exit = factor->pivots[panel.first + p];
        double pivot = factor->margin ? exit : exit + sum_of(outward + p + 1, panel.width - p - 1);
        factor->pivots[panel.first + p] = pivot;
        inverses[p] = 1.0 / pivot;
        double leaving = exit / pivot;
        for (int64_t column = p + 1; column < panel.width; column++) {
            double *later = factor->pivots + panel.front[column];
            if (factor->margin) {
                double term = inward[column] * outward[column] * inverses[p];
                *later += __builtin_copysign(*factor->margin * term, *later) - term;
            } else {
                *later += inward[column] * leaving;
            }
        }
    }
}

/* Where the states of the source's front, from `row` on, are in that of the target, which has them all. */
static void find_columns(Panel source, Panel target, int64_t row, int64_t *column_of)
{
    column_of[row] = source.front[row] - target.first;
    for (int64_t k = row + 1; k < source.width; k++) {
        /* It is furthest on if the target has every state in between, as in a dense matrix. */
        int64_t low = column_of[k - 1] + 1;
        int64_t high = low + source.front[k] - source.front[k - 1] - 1;
        if (high >= target.width)
            high = target.width - 1;
        if (target.front[low] == source.front[k])
            high = low;
        while (target.front[high] != source.front[k]) {
            int64_t middle = (low + high) / 2;
            if (target.front[middle] < source.front[k])
                low = middle + 1;
            else
                high = middle;
        }
        column_of[k] = high;
    }
}

/* Goes on until about so many products are formed. Returns the number of panels that are left. */
KERNEL eliminate(const Panels *panels, const Factor *factor, int64_t work)
{
    int64_t index = factor->progress->panel;
    int64_t row = factor->progress->row;
    int64_t *column_of = factor->progress->column_of;
    while (index < panels->n_panels && work > 0) {
        Panel panel = panel_at(panels, index);
        if (row == 0) {
            eliminate_pivots(panel, factor);
            row = panel.n_pivots;
        }
        double inverses[MOST_PIVOTS];
        for (int64_t p = 0; p < panel.n_pivots; p++)
            inverses[p] = 1.0 / factor->pivots[panel.first + p];

        /* The later states of the front are the pivots of other panels, one panel after another. */
        while (row < panel.width && work > 0) {
            Panel target = panel_at(panels, panels->panel_of[panel.front[row]]);
            int64_t end = row;
            while (end < panel.width && panel.front[end] < target.first + target.n_pivots)
                end++;
            find_columns(panel, target, row, column_of);
            pass_on(&(Update){panel, target, 0, panel.n_pivots, inverses, column_of}, factor, row, end);
            /* Short rows and few pivots still cost whole vectors. */
            work -= (end - row) * (panel.width - row + COLUMNS) * (panel.n_pivots + LANES);
            row = end;
        }
        if (row == panel.width) {
            index++;
            row = 0;
        }
    }
    factor->progress->panel = index;
    factor->progress->row = row;
    return panels->n_panels - index;
}

/* b_i += into[p][i] b_p / d_p, for the pivots of one panel. `gathered` has room for its front. */
static void pass_sources_on(Panel panel, const double *into, const double *pivots, double *b, double *gathered)
{
    for (int64_t k = 0; k < panel.width; k++)
        gathered[k] = b[panel.front[k]];
    for (int64_t p = 0; p < panel.n_pivots; p++) {
        const double *row = into + panel.offset + p * panel.width;
        double share = gathered[p] / pivots[panel.first + p];
        for (int64_t k = p + 1; k < panel.width; k++)
            gathered[k] += row[k] * share;
    }
    for (int64_t k = 0; k < panel.width; k++)
        b[panel.front[k]] = gathered[k];
}

/* x_p = (b_p + sum over later j of onward[p][j] x_j) / d_p, likewise, and in place. */
static void substitute_back(Panel panel, const double *onward, const double *pivots, double *x, double *gathered)
{
    for (int64_t k = panel.n_pivots; k < panel.width; k++)
        gathered[k] = x[panel.front[k]];
    for (int64_t p = panel.n_pivots - 1; p >= 0; p--) {
        const double *row = onward + panel.offset + p * panel.width;
        double from_later = dot_product(row + p + 1, gathered + p + 1, panel.width - p - 1);
        gathered[p] = x[panel.first + p] = (x[panel.first + p] + from_later) / pivots[panel.first + p];
    }
}

/* Solves the system, or the transposed one. columns: (n_columns, size), each b is replaced by x; scratch: (2 * size) */
KERNEL solve_eliminated(const Panels *panels, const Factor *factor, int64_t transposed, double *columns,
                        int64_t n_columns, double *scratch)
{
    const double *into = transposed ? factor->outward : factor->inward;
    const double *onward = transposed ? factor->inward : factor->outward;
    double *ordered = scratch;
    double *gathered = scratch + panels->size;
    for (double *column = columns; column < columns + n_columns * panels->size; column += panels->size) {
        for (int64_t node = 0; node < panels->size; node++)
            ordered[panels->position[node]] = column[node];
        for (int64_t index = 0; index < panels->n_panels; index++)
            pass_sources_on(panel_at(panels, index), into, factor->pivots, ordered, gathered);
        for (int64_t index = panels->n_panels - 1; index >= 0; index--)
            substitute_back(panel_at(panels, index), onward, factor->pivots, ordered, gathered);
        for (int64_t node = 0; node < panels->size; node++)
            column[node] = ordered[panels->position[node]];
    }
    return 0;
}
