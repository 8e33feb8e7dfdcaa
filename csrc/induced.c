#include "induced.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* These stand in place of a message's number. ONES is also an operand that is left out. */
enum { ONES = MLX_NONE, ZEROS = -2 };

/* A distinct length of branch, with its matrices in the new program. */
typedef struct {
    double length;
    int32_t matrices[2]; /* P(t) and dP/dt, or MLX_NONE */
} branch;

/* A message is P(t), or dP/dt, times a source: a tip, or the product of two earlier messages. */
typedef struct {
    int32_t taxon, a, b;
    int32_t branch;
    bool is_slope;
    int32_t first, next; /* the list of the messages that have this source */
    int32_t plain;       /* for an inner branch's slope, the message of which it is Q times */
    bool is_needed;
    int32_t slot;
} message;

/* A score comes after the first `n_messages` messages. */
typedef struct {
    int32_t output, operands[3], n_messages;
} score;

typedef struct {
    branch *branches; /* a hash table */
    size_t n_branches;
    message *messages;
    int32_t n_messages;
    score *scores;
    int32_t n_scores;
    int32_t absent_taxon;
} rewriter;

bool
mlx_program_can_be_induced(const mlx_program *program)
{
    return !program->needs_all_states && program->n_frozen == 0;
}

/* Sums of the same lengths in another order count as one length, so that they share their matrices and messages. */
static int32_t
branch_of(rewriter *r, double length)
{
    const float rounded = (float) length;
    uint32_t bits;
    memcpy(&bits, &rounded, sizeof bits);
    size_t at = (size_t) ((uint64_t) (bits * 2654435761u) * r->n_branches >> 32);
    while (r->branches[at].length >= 0 && !(fabs(r->branches[at].length - length) <= 1e-14 * length)) {
        at = at + 1 < r->n_branches ? at + 1 : 0;
    }
    if (r->branches[at].length < 0) {
        r->branches[at] = (branch){length, {MLX_NONE, MLX_NONE}};
    }
    return (int32_t) at;
}

static int32_t
add_message(rewriter *r, int32_t taxon, int32_t a, int32_t b, int32_t branch, bool is_slope)
{
    const int32_t number = r->n_messages++;
    r->messages[number] = (message){taxon, a, b, branch, is_slope, number, MLX_NONE, MLX_NONE, false, MLX_NONE};
    return number;
}

/* Returns the message from the same source as `other` along this branch, and adds it if it is new. */
static int32_t
from_source_of(rewriter *r, int32_t other, int32_t branch, bool is_slope)
{
    const int32_t first = r->messages[other].first;
    for (int32_t m = first; m != MLX_NONE; m = r->messages[m].next) {
        if (r->messages[m].branch == branch && r->messages[m].is_slope == is_slope) {
            return m;
        }
    }
    message *head = &r->messages[first];
    const int32_t plain = is_slope && head->taxon == MLX_NONE ? from_source_of(r, first, branch, false) : MLX_NONE;
    const int32_t number = add_message(r, head->taxon, head->a, head->b, branch, is_slope);
    r->messages[number].first = first;
    r->messages[number].plain = plain;
    r->messages[number].next = head->next;
    return head->next = number;
}

static double
length_of(const rewriter *r, int32_t number)
{
    return r->branches[r->messages[number].branch].length;
}

/* Carries a message further. No program takes a second derivative. */
static int32_t
extend(rewriter *r, int32_t number, double length, bool is_slope)
{
    const int32_t branch = branch_of(r, length_of(r, number) + length);
    return from_source_of(r, number, branch, is_slope || r->messages[number].is_slope);
}

static int32_t
carry(rewriter *r, mlx_matrix matrix, int32_t a, int32_t b)
{
    const bool is_slope = matrix.kind == MLX_SLOPE;
    if (a == ZEROS || b == ZEROS || (a == ONES && b == ONES)) {
        return a == ONES && b == ONES && !is_slope ? ONES : ZEROS;
    }
    if (a == ONES || b == ONES) {
        return extend(r, a == ONES ? b : a, matrix.length, is_slope);
    }
    return add_message(r, MLX_NONE, a, b, branch_of(r, matrix.length), is_slope);
}

/* Orders the sources of messages by when they were planned, with tips before all others. */
static int32_t
age_of(const rewriter *r, int32_t number)
{
    return r->messages[number].taxon == MLX_NONE ? r->messages[number].first : MLX_NONE;
}

/* The process is reversible, so a score may be taken at any node. One at a node that the induced tree lacks is moved to
 * a node that it has, where most of the messages are needed anyway. */
static void
add_score(rewriter *r, int32_t output, const int32_t *given)
{
    int32_t operands[3] = {ONES, ONES, ONES}, n = 0;
    for (int i = 0; i < 3; i++) {
        if (given[i] == ZEROS) {
            return;
        }
        if (given[i] != ONES) {
            operands[n++] = given[i];
        }
    }
    if (n == 1 && r->messages[operands[0]].is_slope) {
        return;
    }
    if (n == 1 && age_of(r, operands[0]) != MLX_NONE) {
        operands[n++] = r->messages[operands[0]].b;
        operands[0] = r->messages[operands[0]].a;
    }
    if (n == 2) {
        const int newer = age_of(r, operands[1]) > age_of(r, operands[0]);
        const message near = r->messages[operands[newer]];
        if (near.taxon == MLX_NONE) {
            operands[2] = extend(r, operands[!newer], length_of(r, operands[newer]), near.is_slope);
            operands[0] = near.a;
            operands[1] = near.b;
        }
    }
    /* The kernels take three operands, so a tree of under three taxa needs the message of an absent one. */
    for (int i = 0; i < 3; i++) {
        if (operands[i] == ONES) {
            operands[i] = add_message(r, r->absent_taxon, MLX_NONE, MLX_NONE, branch_of(r, 0.0), false);
        }
    }
    r->scores[r->n_scores++] = (score){output, {operands[0], operands[1], operands[2]}, r->n_messages};
}

/* Runs the program on symbols. `held` has the message in each of its slots. */
static void
interpret(rewriter *r, const mlx_program *program, const uint8_t *absent, int32_t *held)
{
    for (const mlx_op *op = program->ops; op < program->ops + program->n_ops; op++) {
        int32_t from[3];
        for (int i = 0; i < 3; i++) {
            from[i] = op->from[i] == MLX_NONE ? ONES : held[op->from[i]];
        }
        if (op->kind == MLX_OP_SCORE) {
            add_score(r, op->to, from);
            continue;
        }
        const mlx_matrix matrix = program->matrices[op->matrix];
        if (op->kind == MLX_OP_TIP && !absent[op->taxon]) {
            const int32_t branch = branch_of(r, matrix.length);
            held[op->to] = add_message(r, op->taxon, MLX_NONE, MLX_NONE, branch, matrix.kind == MLX_SLOPE);
        } else {
            r->absent_taxon = op->kind == MLX_OP_TIP ? op->taxon : r->absent_taxon;
            held[op->to] = carry(r, matrix, from[0], from[1]);
        }
    }
}

static void
mark_needed(rewriter *r)
{
    for (int32_t i = 0; i < 3 * r->n_scores; i++) {
        r->messages[r->scores[i / 3].operands[i % 3]].is_needed = true;
    }
    for (int32_t i = r->n_messages - 1; i >= 0; i--) {
        const message *m = &r->messages[i];
        if (m->is_needed && m->plain != MLX_NONE) {
            r->messages[m->plain].is_needed = true;
        } else if (m->is_needed && m->taxon == MLX_NONE) {
            r->messages[m->a].is_needed = r->messages[m->b].is_needed = true;
        }
    }
}

static int32_t
matrix_for(rewriter *r, mlx_program *induced, int32_t number, bool is_slope)
{
    branch *b = &r->branches[number];
    if (b->matrices[is_slope] == MLX_NONE) {
        b->matrices[is_slope] = mlx_program_matrix(induced, is_slope ? MLX_SLOPE : MLX_TRANSITION, b->length);
    }
    return b->matrices[is_slope];
}

static int32_t
emit_message(rewriter *r, mlx_program *induced, const message *m)
{
    if (m->plain != MLX_NONE) {
        const int32_t rate_matrix = matrix_for(r, induced, branch_of(r, 0.0), true);
        return mlx_program_carry(induced, rate_matrix, r->messages[m->plain].slot, MLX_NONE);
    }
    const int32_t matrix = matrix_for(r, induced, m->branch, m->is_slope);
    return m->taxon != MLX_NONE ? mlx_program_tip(induced, matrix, m->taxon)
                                : mlx_program_carry(induced, matrix, r->messages[m->a].slot, r->messages[m->b].slot);
}

static void
emit(rewriter *r, mlx_program *induced)
{
    message *m = r->messages;
    for (const score *s = r->scores; s < r->scores + r->n_scores; s++) {
        for (; m < r->messages + s->n_messages; m++) {
            m->slot = m->is_needed ? emit_message(r, induced, m) : MLX_NONE;
        }
        mlx_op op = {MLX_OP_SCORE, s->output, MLX_NONE, MLX_NONE, {0}, 0};
        for (int i = 0; i < 3; i++) {
            op.from[i] = r->messages[s->operands[i]].slot;
        }
        mlx_program_emit(induced, op);
    }
}

int
mlx_program_induce(mlx_program *induced, const mlx_program *program, const uint8_t *absent)
{
    /* An operation adds at most one length and three messages. */
    const size_t n_ops = (size_t) program->n_ops;
    rewriter r = {.n_branches = 2 * n_ops + 2};
    r.branches = malloc(r.n_branches * sizeof *r.branches);
    r.messages = malloc(3 * n_ops * sizeof *r.messages);
    r.scores = malloc((size_t) program->n_outputs * sizeof *r.scores);
    int32_t *held = malloc((size_t) program->n_slots * sizeof *held);
    induced->n_taxa = program->n_taxa;
    mlx_program_outputs(induced, program->n_outputs, true);
    if (!r.branches || !r.messages || !r.scores || !held) {
        induced->status = MLX_ERR_NO_MEMORY;
    }
    if (induced->status == MLX_OK) {
        memcpy(induced->outputs, program->outputs, (size_t) program->n_outputs * sizeof *program->outputs);
        for (size_t i = 0; i < r.n_branches; i++) {
            r.branches[i].length = -1;
        }
        interpret(&r, program, absent, held);
        mark_needed(&r);
        emit(&r, induced);
    }
    free(r.branches);
    free(r.messages);
    free(r.scores);
    free(held);
    return mlx_program_finish(induced);
}
