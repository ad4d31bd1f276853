/* A dual active-set QP solver, after Goldfarb and Idnani (1983), with bounded multipliers for soft rows.
 *
 * With H = LL' and u = L'x, the problem is to find the point nearest to -inverse(L) g. Constraint i (the bounds, then
 * the rows) has the normal inverse(L) a_i, which is formed only when the constraint enters the working set. The
 * normals of that set are kept as QR. Outside it a multiplier is zero, or is saturated at its row's penalty. */
#include <math.h>
#include <string.h>

#include "kernels.h"

#define ROUNDING 1e-13   /* relative size of a violation that is taken for rounding */
#define DEPENDENT 1e-12  /* relative size of what remains of a normal that others span */
#define NEGLIGIBLE 1e-9  /* a violation too small to call a problem infeasible */

typedef struct {
    int n, m, p, active; /* p is n padded to a multiple of 4 */
    double push;         /* the size of the gradient, which sets the rounding when x is near zero */
    const double *g, *a, *penalty;
    double *lower, *upper, *multiplier; /* of each constraint */
    double *side;                       /* +1 or -1 for the limit that a working constraint is held at, else 0 */
    double *value;                      /* x, padded; then Ax */
    double *norm;                       /* of each normal, estimated from the diagonal of H */
    double *l, *q;                      /* the Cholesky factor; Q, with R packed behind it */
    double *member, *length;            /* the working set, and the lengths of its normals */
    double *diagonal, *pull, *u, *target, *scratch;
} solver;

/* Column k of R, which has k + 1 entries. */
static double *r_column(const solver *s, int k) { return s->q + s->p * s->n + k * (k + 1) / 2; }

static double value_of(const solver *s, int i) { return s->value[i < s->n ? i : i - s->n + s->p]; }

static double limit_of(const solver *s, int i, double side) { return side > 0 ? s->upper[i] : s->lower[i]; }

static double cap_of(const solver *s, int i) { return i < s->n ? HUGE_VAL : s->penalty[i - s->n]; }

static void clear(int n, double *x) { memset(x, 0, (size_t)n * sizeof *x); }

static void copy(int n, const double *from, double *to) { if (n > 0) memcpy(to, from, (size_t)n * sizeof *to); }

/* Factor H, adding as little of its diagonal as it takes. Returns that fraction, or -1. */
static double factor(solver *s, const double *h)
{
    const int n = s->n, p = s->p;
    double largest = 0, added = 0;
    for (int j = 0; j < n; ++j) largest = h[j + j * n] > largest ? h[j + j * n] : largest;
    for (int j = 0; j < p; ++j) {
        s->diagonal[j] = j < n && h[j + j * n] > 0 ? h[j + j * n] : largest > 0 ? largest : 1;
        s->scratch[j] = 1e-14 * s->diagonal[j];
    }
    for (int attempt = 0; attempt < 5; ++attempt, added = added > 0 ? 100 * added : 1e-10) {
        if (p == n) {
            copy(n * n, h, s->l);
        } else {
            clear(p * p, s->l);
            for (int j = 0; j < n; ++j) copy(n - j, h + j + j * n, s->l + j + j * p);
        }
        for (int j = 0; j < p; ++j) s->l[j + j * p] += (j < n ? added : 1) * s->diagonal[j];
        if (fs_cholesky(p, s->l, s->scratch)) return added;
    }
    return -1;
}

/* pull = inverse(L) (g + what the saturated rows add to it). */
static void update_pull(solver *s)
{
    clear(s->p, s->pull);
    copy(s->n, s->g, s->pull);
    for (int i = 0; i < s->m; ++i) {
        const double multiplier = s->multiplier[s->n + i];
        if (multiplier != 0 && s->side[s->n + i] == 0)
            for (int j = 0; j < s->n; ++j) s->pull[j] += multiplier * s->a[i + j * s->m];
    }
    for (int j = 0; j < s->p; ++j) s->u[j] = s->pull[j] / s->diagonal[j];
    s->push = sqrt(fs_dot(s->p, s->u, s->pull));
    fs_solve_lower(s->p, s->l, 0, s->pull);
}

/* y = inverse(R) y. */
static void solve_r(const solver *s, double *y)
{
    for (int k = s->active - 1; k >= 0; --k) {
        const double *r = r_column(s, k), known = y[k] /= r[k];
        for (int i = 0; i < k; ++i) y[i] -= r[i] * known;
    }
}

/* Put constraint i in the working set. If its normal depends on those already there, return 0 instead, with its
 * coefficients in target. */
static int append(solver *s, int i, double side)
{
    const int p = s->p, k = s->active;
    double *z = s->u, *along = s->target;
    clear(p, z);
    if (i < s->n) z[i] = 1;
    else for (int j = 0; j < s->n; ++j) z[j] = s->a[i - s->n + j * s->m];
    fs_solve_lower(p, s->l, i < s->n ? i : 0, z);

    const double whole = fs_dot(p, z, z);
    double rest = whole;
    clear(k, along);
    for (int pass = 0; pass < 3 && k > 0; ++pass) { /* Gram-Schmidt, again while much cancels */
        const double before = rest;
        for (int j = 0; j < k; ++j) along[j] += s->scratch[j] = fs_dot(p, s->q + j * p, z);
        fs_multiply(p, 1, k, -1, s->q, p, s->scratch, 1, 0, z, p);
        rest = fs_dot(p, z, z);
        if (rest > 0.01 * before) break;
    }
    if (k < s->n) copy(k, along, r_column(s, k));
    const double length = sqrt(whole), height = sqrt(rest);
    if (k == s->n || !(height > 1e-4 * length)) {
        double terms = length;
        solve_r(s, along);
        for (int j = 0; j < k; ++j) terms += fabs(along[j]) * s->length[j];
        for (int j = 0; j < k; ++j)
            if (fabs(along[j]) * s->length[j] <= DEPENDENT * terms) along[j] = 0;
        if (k == s->n || !(height > DEPENDENT * terms)) return 0;
    }
    const double shrink = 1 / height;
    for (int j = 0; j < p; ++j) s->q[j + k * p] = z[j] * shrink;
    r_column(s, k)[k] = height;
    s->member[k] = i, s->length[k] = length, s->side[i] = side;
    ++s->active;
    return 1;
}

/* Take the k-th constraint out of the working set, and restore QR by Givens rotations. */
static void drop(solver *s, int k)
{
    s->side[(int)s->member[k]] = 0;
    for (--s->active; k < s->active; ++k) {
        const double *next = r_column(s, k + 1), height = sqrt(next[k] * next[k] + next[k + 1] * next[k + 1]);
        const double cosine = next[k] / height, sine = next[k + 1] / height;
        double *left = s->q + k * s->p, *right = left + s->p;
        for (int j = k + 1; j <= s->active; ++j) {
            double *r = r_column(s, j) + k;
            const double top = r[0];
            r[0] = cosine * top + sine * r[1], r[1] = cosine * r[1] - sine * top;
        }
        for (int j = 0; j < s->p; ++j) {
            const double first = left[j];
            left[j] = cosine * first + sine * right[j], right[j] = cosine * right[j] - sine * first;
        }
        copy(k + 1, next, r_column(s, k));
        s->member[k] = s->member[k + 1], s->length[k] = s->length[k + 1];
    }
}

/* How far multiplier i can go at `rate` before it meets zero or its cap; that end is put in *end. */
static double room(const solver *s, int i, double side, double rate, double *end)
{
    if (rate == 0) return HUGE_VAL;
    *end = side * rate > 0 || s->lower[i] == s->upper[i] ? (rate > 0 ? 1 : -1) * cap_of(s, i) : 0;
    const double distance = (*end - s->multiplier[i]) / rate;
    return distance > 0 ? distance : 0;
}

/* Move the working multipliers by up to *step times `rate`, and drop the first that meets an end. Returns that
 * constraint, or -1 if none did. */
static int advance(solver *s, const double *rate, double *step)
{
    int blocker = -1;
    double end = 0, blocker_end = 0;
    for (int k = 0; k < s->active; ++k) {
        const int i = (int)s->member[k];
        const double distance = room(s, i, s->side[i], rate[k], &end);
        if (distance < *step) *step = distance, blocker = k, blocker_end = end;
    }
    if (isinf(*step)) return -1;
    for (int k = 0; k < s->active; ++k) s->multiplier[(int)s->member[k]] += *step * rate[k];
    if (blocker < 0) return -1;
    const int i = (int)s->member[blocker];
    s->multiplier[i] = blocker_end;
    drop(s, blocker);
    if (blocker_end != 0) update_pull(s);
    return i;
}

/* y = inverse(R') y. */
static void solve_r_transposed(const solver *s, double *y)
{
    for (int k = 0; k < s->active; ++k) y[k] = (y[k] - fs_dot(k, r_column(s, k), y)) / r_column(s, k)[k];
}

/* Solve with the working set as equalities: u gets its multipliers, target their change, and scratch the weights of Q. */
static void solve_equalities(solver *s)
{
    for (int k = 0; k < s->active; ++k) s->scratch[k] = limit_of(s, (int)s->member[k], s->side[(int)s->member[k]]);
    solve_r_transposed(s, s->scratch);
    for (int k = 0; k < s->active; ++k) s->u[k] = -(s->scratch[k] += fs_dot(s->p, s->q + k * s->p, s->pull));
    solve_r(s, s->u);
    for (int k = 0; k < s->active; ++k) s->target[k] = s->u[k] - s->multiplier[(int)s->member[k]];
}

/* x += inverse(L') (u + Q scratch), and Ax to match. Returns the size of x, to which rounding is proportional. */
static double move_point(solver *s)
{
    fs_multiply(s->p, 1, s->active, 1, s->q, s->p, s->scratch, 1, 0, s->u, s->p);
    fs_solve_upper(s->p, s->l, s->u);
    for (int j = 0; j < s->p; ++j) s->scratch[j] = s->diagonal[j] * (s->value[j] += s->u[j]);
    const double size = sqrt(fs_dot(s->p, s->scratch, s->value)) + 0.01 * s->push;
    clear(s->m, s->value + s->p);
    fs_multiply(s->m, 1, s->n, 1, s->a, s->m, s->value, 1, 0, s->value + s->p, s->m);
    return size;
}

static double norm_of(solver *s, int i)
{
    if (s->norm[i] == 0) {
        double sum = i < s->n ? 1 / s->diagonal[i] : 1e-300;
        for (int j = 0; j < s->n && i >= s->n; ++j)
            sum += s->a[i - s->n + j * s->m] * s->a[i - s->n + j * s->m] / s->diagonal[j];
        s->norm[i] = sqrt(sum);
    }
    return s->norm[i];
}

/* Find the point that solve_equalities implies, refined until the working set holds to rounding. Returns its size. */
static double find_point(solver *s)
{
    clear(s->p, s->value);
    for (int j = 0; j < s->p; ++j) s->u[j] = -s->pull[j];
    double size = move_point(s);
    for (int pass = 0; pass < 3; ++pass) {
        int accurate = 1;
        for (int k = 0; k < s->active; ++k) {
            const int i = (int)s->member[k];
            s->scratch[k] = limit_of(s, i, s->side[i]) - value_of(s, i);
            if (fabs(s->scratch[k]) > 0.1 * ROUNDING * size * norm_of(s, i)) accurate = 0;
        }
        if (accurate) break;
        solve_r_transposed(s, s->scratch);
        clear(s->p, s->u);
        size = move_point(s);
    }
    return size;
}

/* The constraint that is furthest from what its multiplier claims, or -1: violated though the multiplier is zero, or
 * satisfied though it is saturated. Its limit is put in *side, and its value minus that limit in *excess. */
static int most_violated(solver *s, double tolerance, double *side, double *excess)
{
    int worst = -1;
    for (int i = 0; i < s->n + s->m; ++i) {
        const double value = value_of(s, i), multiplier = s->multiplier[i];
        if (s->side[i] != 0 || (multiplier == 0 && value <= s->upper[i] && value >= s->lower[i])) continue;
        const double at = (multiplier != 0 ? multiplier > 0 : value > s->upper[i]) ? 1 : -1;
        const double beyond = value - limit_of(s, i, at), wrong = (multiplier != 0 ? -at : at) * beyond;
        if (wrong > 0 && cap_of(s, i) > 0 && wrong > tolerance * norm_of(s, i))
            tolerance = wrong / norm_of(s, i), worst = i, *side = at, *excess = beyond;
    }
    return worst;
}

/* Bring constraint i into the working set, trading it for those that it depends on. Returns 0 if nothing gives way. */
static int enter(solver *s, int i, double side, double excess)
{
    const double direction = excess > 0 ? 1 : -1;
    int moved = s->multiplier[i] != 0;
    while (!append(s, i, side)) { /* each pass drops a constraint */
        double end = 0, step = room(s, i, side, direction, &end);
        for (int k = 0; k < s->active; ++k) s->target[k] *= -direction;
        if (advance(s, s->target, &step) < 0) {
            if (isinf(step)) return 0;
            s->multiplier[i] = end;
            moved = 1;
            break;
        }
        s->multiplier[i] += direction * step;
        moved = 1;
    }
    if (moved) update_pull(s);
    return 1;
}

static void warm_start(solver *s)
{
    for (int i = 0; i < s->n + s->m; ++i) {
        const double multiplier = s->multiplier[i], side = multiplier > 0 ? 1 : -1;
        if (multiplier == 0) continue;
        if (!isfinite(multiplier) || isinf(limit_of(s, i, side))) s->multiplier[i] = 0;
        else if (fabs(multiplier) >= cap_of(s, i)) s->multiplier[i] = side * cap_of(s, i);
        else if (!append(s, i, side)) s->multiplier[i] = 0;
    }
    update_pull(s);
}

static int iterate(solver *s, int max_iterations, double *iterations)
{
    double tolerance = ROUNDING;
    warm_start(s);
    for (int count = 1; count <= max_iterations; ++count) {
        double step = 1, side = 0, excess = 0;
        *iterations = count;
        /* Rounding can make a degenerate problem cycle, which a looser tolerance ends. */
        if (count % (2 * (s->n + s->m) + 10) == 0 && tolerance < NEGLIGIBLE) tolerance *= 100;
        solve_equalities(s);
        if (advance(s, s->target, &step) >= 0) continue;
        for (int k = 0; k < s->active; ++k) s->multiplier[(int)s->member[k]] = s->u[k];
        const double size = find_point(s);
        if (!isfinite(size + fs_dot(s->m, s->value + s->p, s->value + s->p))) return fs_QP_BAD_NUMBERS;
        const int i = most_violated(s, tolerance * size, &side, &excess);
        if (i < 0) return fs_QP_SOLVED;
        if (enter(s, i, side, excess)) continue;
        if (fabs(excess) > NEGLIGIBLE * (1 + fabs(limit_of(s, i, side)))) return fs_QP_INFEASIBLE;
        (side > 0 ? s->upper : s->lower)[i] += 2 * excess;
        s->multiplier[i] = 0;
        update_pull(s);
    }
    return fs_QP_ITERATION_LIMIT;
}

static int check_limits(const solver *s)
{
    int status = fs_QP_SOLVED;
    for (int i = 0; i < s->n + s->m; ++i) {
        if (isnan(s->lower[i]) || isnan(s->upper[i]) || !(cap_of(s, i) >= 0)) return fs_QP_BAD_NUMBERS;
        if (s->lower[i] > s->upper[i] || s->lower[i] == HUGE_VAL || s->upper[i] == -HUGE_VAL) status = fs_QP_INFEASIBLE;
    }
    return status;
}

static double *take(double **work, int count) { return (*work += count) - count; }

int fs_qp(int n, int m, const double *h, const double *g, const double *a, const double *lbx, const double *ubx,
          const double *lba, const double *uba, const double *penalty, int max_iterations, double *x,
          double *multipliers, double *report, double *work)
{
    const int p = (n + 3) / 4 * 4;
    solver s;
    s.n = n, s.m = m, s.p = p, s.active = 0, s.g = g, s.a = a, s.penalty = penalty, s.multiplier = multipliers;
    s.l = take(&work, p * p), s.diagonal = take(&work, p), s.pull = take(&work, p), s.u = take(&work, p);
    s.target = take(&work, p), s.scratch = take(&work, p), s.member = take(&work, p), s.length = take(&work, p);
    s.value = take(&work, p + m), s.side = take(&work, n + m), s.norm = take(&work, n + m);
    s.lower = take(&work, n + m), s.upper = take(&work, n + m), s.q = work;
    clear(p, s.value), clear(n + m, s.side), clear(n + m, s.norm);
    copy(n, lbx, s.lower), copy(m, lba, s.lower + n), copy(n, ubx, s.upper), copy(m, uba, s.upper + n);

    report[0] = report[1] = 0;
    int status = check_limits(&s);
    if (status == fs_QP_SOLVED) {
        report[1] = factor(&s, h);
        status = report[1] < 0 ? fs_QP_BAD_NUMBERS : iterate(&s, max_iterations, report);
    }
    if (status == fs_QP_BAD_NUMBERS || status == fs_QP_INFEASIBLE) clear(n, s.value), clear(n + m, multipliers);
    for (int j = 0; j < n; ++j) {
        const double at = s.side[j] != 0 && status == fs_QP_SOLVED ? limit_of(&s, j, s.side[j]) : s.value[j];
        const double within = at < lbx[j] ? lbx[j] : at > ubx[j] ? ubx[j] : at;
        x[j] = isfinite(within) ? within : 0;
    }
    return status;
}
