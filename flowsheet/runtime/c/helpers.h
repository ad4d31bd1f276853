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
