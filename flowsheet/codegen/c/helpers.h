/* Faster forms of helpers in CasADi's generated code. To those a null input means zeros, and a null output is unused. */

static inline double casadi_fmax(double x, double y) { return y > x || x != x ? y : x; }

static inline double casadi_fmin(double x, double y) { return y < x || x != x ? y : x; }

static inline int casadi_to_int(double x) { return x > -2e9 && x < 2e9 ? (int)x : -1; }

static inline void casadi_clear(double *x, int n)
{
    if (x) memset(x, 0, (size_t)n * sizeof *x);
}

static inline void casadi_copy(const double *x, int n, double *y)
{
    if (y && x) memcpy(y, x, (size_t)n * sizeof *y);
    else if (y) memset(y, 0, (size_t)n * sizeof *y);
}

static inline const double *casadi_given(const double *x, int n, double *spare)
{
    return x ? x : (const double *)memset(spare, 0, (size_t)n * sizeof *spare);
}

static inline double casadi_dot(int n, const double *x, const double *y) { return fs_dot(n, x, y); }

static void casadi_mtimes_dense(const double *x, int rows, int columns, const double *y, int width, double *z, int tr)
{
    if (!tr) fs_multiply(rows, width, columns, 1, x, rows, y, 1, columns, z, rows);
    for (int j = 0; tr && j < width; ++j)
        for (int i = 0; i < columns; ++i) z[i + j * columns] += fs_dot(rows, x + i * rows, y + j * rows);
}

/* z += x y, where x is sparse and the others are dense. A pattern is rows, columns, the columns' starts, the rows. */
static void casadi_sparse_times_dense(const double *x, const int *pattern, const double *y, int width, double *z)
{
    const int m = pattern[0], n = pattern[1], *start = pattern + 2, *row = start + n + 1;
    for (; width >= 4; width -= 4, y += 4 * n, z += 4 * m)
        for (int c = 0; c < n; ++c) {
            const double b0 = y[c], b1 = y[c + n], b2 = y[c + 2 * n], b3 = y[c + 3 * n];
            for (int k = start[c]; k < start[c + 1]; ++k) {
                double *sum = z + row[k], entry = x[k];
                sum[0] += entry * b0, sum[m] += entry * b1, sum[2 * m] += entry * b2, sum[3 * m] += entry * b3;
            }
        }
    for (; width > 0; --width, y += n, z += m)
        for (int c = 0; c < n; ++c)
            for (int k = start[c]; k < start[c + 1]; ++k) z[row[k]] += x[k] * y[c];
}

/* Solve with CasADi's sparse QR factors, two packs of columns at a time. spare holds 8 doubles for each row of v. */
static void casadi_solve_in_packs(double *x, int width, const int *v_pattern, const double *v, const int *r_pattern,
                                  const double *r, const double *beta, const int *row_order, const int *column_order,
                                  double *spare)
{
    const int n = v_pattern[1], block = 2 * fs_LANES;
    const int *v_start = v_pattern + 2, *v_row = v_start + n + 1, *r_start = r_pattern + 2, *r_row = r_start + n + 1;
    fs_pack *w = (fs_pack *)spare;
    for (int first = 0; first < width; first += block) {
        const int count = width - first < block ? width - first : block;
        memset(spare, 0, (size_t)(v_pattern[0] * block) * sizeof *spare);
        for (int j = 0; j < count; ++j)
            for (int i = 0; i < n; ++i) spare[row_order[i] * block + j] = x[i + (first + j) * n];
        for (int c = 0; c < n; ++c) { /* the reflections */
            fs_pack s = {0}, t = {0};
            for (int k = v_start[c]; k < v_start[c + 1]; ++k)
                s += v[k] * w[2 * v_row[k]], t += v[k] * w[2 * v_row[k] + 1];
            s *= beta[c], t *= beta[c];
            for (int k = v_start[c]; k < v_start[c + 1]; ++k)
                w[2 * v_row[k]] -= v[k] * s, w[2 * v_row[k] + 1] -= v[k] * t;
        }
        for (int c = n - 1; c >= 0; --c) { /* the triangle, whose diagonal ends each column */
            const int last = r_start[c + 1] - 1;
            const double inverse = 1 / r[last];
            const fs_pack s = w[2 * c] *= inverse, t = w[2 * c + 1] *= inverse;
            for (int k = r_start[c]; k < last; ++k) w[2 * r_row[k]] -= r[k] * s, w[2 * r_row[k] + 1] -= r[k] * t;
        }
        for (int j = 0; j < count; ++j)
            for (int i = 0; i < n; ++i) x[column_order[i] + (first + j) * n] = spare[i * block + j];
    }
}
