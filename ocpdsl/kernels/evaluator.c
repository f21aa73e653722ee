/* Runs the instructions of a CasADi scalar graph on a block of rows at a time.
 *
 * Each slot holds one value for every lane, so an instruction is a few vector operations, and decoding it is
 * shared by the block. The arithmetic is CasADi's own, operation for operation. The OP_ numbers are defined
 * on the compiler's command line.
 */
#include <math.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

typedef long long integer;

/* Most instructions are sums, s (a b) + t c with signs s and t, since a processor cannot foresee a choice
 * among several kinds. Their places count slots in units of 1 / MANY, which addressing scales for free. */
typedef struct { unsigned operation, out, a, b, c; double s, t; } Instruction;

/* Its slots are the inputs, the outputs, the graph's own, its constants, and then those of each callee. */
typedef struct Program {
  const Instruction* code; /* NULL for a table, and for a function that only CasADi can evaluate */
  const double* constants;
  const struct Program* const* callees;
  const double *knots, *heights; /* of a linear table with one axis: `length` knots, and a row for each */
  integer length, inputs, outputs, slots, first_constant, first_callee;
  int (*evaluate)(int, const double**, double**, integer*, double*, int); /* CasADi's, with its arguments: */
  integer id, memory;
  const double** arg;
  double** res;
  integer* iw;
  double* w;
} Program;

enum { FEW = 8, MANY = 32 }; /* lanes: a cache line, and as many as keep a large graph's slots in the cache */

/* CasADi's table of functions, and the work space of each, serve one thread at a time. */
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
void lock(void) { pthread_mutex_lock(&turn); }
void unlock(void) { pthread_mutex_unlock(&turn); }

/* Lanes in a row often ask the same, as when they look up one piece of a table. */
static int by_casadi(const Program* p, double* slots, int width, int live) {
  double *in = (double*)p->arg[0], *out = p->res[0];
  int failed = 0;
  lock();
  for (int lane = 0; lane < width; lane++) {
    int is_new = !lane;
    for (integer i = 0; i < p->inputs && lane < live; i++) {
      is_new |= memcmp(in + i, slots + i * width + lane, sizeof(double)) != 0;
      in[i] = slots[i * width + lane];
    }
    if (is_new) failed |= p->evaluate(p->id, p->arg, p->res, p->iw, p->w, p->memory);
    for (integer i = 0; i < p->outputs; i++) slots[(p->inputs + i) * width + lane] = out[i];
  }
  unlock();
  return failed;
}

/* The stages of a step mostly ask for the row that their lane holds already. */
static int by_table(const Program* p, double* slots, int width) {
  double* asked = slots + p->first_constant * width;
  for (int lane = 0; lane < width; lane++) {
    double x = slots[lane];
    if (x == asked[lane]) continue;
    integer piece = 0;
    for (integer left = p->length - 1; left > 1; left -= left / 2)
      piece += x < p->knots[piece + left / 2] ? 0 : left / 2;
    double share = (x - p->knots[piece]) / (p->knots[piece + 1] - p->knots[piece]);
    const double *low = p->heights + piece * p->outputs, *high = low + p->outputs;
    for (integer i = 0; i < p->outputs; i++)
      slots[(1 + i) * width + lane] = 0. + (1 - share) * low[i] + share * high[i];
    asked[lane] = x;
  }
  return 0;
}

#define LIBRARY(X) \
  X(EXP, exp(x)) X(LOG, log(x)) X(POW, pow(x, y)) X(CONSTPOW, pow(x, y)) X(SIN, sin(x)) X(COS, cos(x)) \
  X(TAN, tan(x)) X(ASIN, asin(x)) X(ACOS, acos(x)) X(ATAN, atan(x)) X(ATAN2, atan2(x, y)) X(SINH, sinh(x)) \
  X(COSH, cosh(x)) X(TANH, tanh(x)) X(HYPOT, hypot(x, y)) X(LOG1P, log1p(x)) X(EXPM1, expm1(x)) \
  X(ASINH, asinh(x)) X(ACOSH, acosh(x)) X(ATANH, atanh(x)) X(ERF, erf(x)) X(FMOD, fmod(x, y)) \
  X(REMAINDER, remainder(x, y))

#define ARITHMETIC(X) \
  X(DIV, x / y) X(INV, 1 / x) X(SQRT, sqrt(x)) X(FABS, fabs(x)) X(FLOOR, floor(x)) X(CEIL, ceil(x)) \
  X(LT, x < y ? 1. : 0.) X(LE, x <= y ? 1. : 0.) X(EQ, x == y ? 1. : 0.) X(NE, x != y ? 1. : 0.) \
  X(NOT, x == 0 ? 1. : 0.) X(AND, (x != 0) & (y != 0) ? 1. : 0.) X(OR, (x != 0) | (y != 0) ? 1. : 0.) \
  X(IF_ELSE_ZERO, x != 0 ? y : 0.) X(SIGN, x < 0 ? -1. : x > 0 ? 1. : x) X(COPYSIGN, copysign(x, y)) \
  X(FMAX, (x > y) | (y != y) ? x : y) X(FMIN, (x < y) | (y != y) ? x : y)

static void by_library(int operation, double* out, const double* a, const double* b, int width, int live) {
  for (int lane = 0; lane < live; lane++) {
    double x = a[lane], y = b[lane];
#define CASE(name, value) case OP_##name: out[lane] = value; break;
    switch (operation) { LIBRARY(CASE) }
#undef CASE
  }
  memset(out + live, 0, (width - live) * sizeof(double));
}

/* As a product with 1 or -1, but multipliers are what a processor runs out of first. */
static inline double with_sign(double value, double sign) {
  union { double real; unsigned long long bits; } result = {value}, factor = {sign};
  result.bits ^= factor.bits & 1ULL << 63;
  return result.real;
}

/* A result may replace an operand, but only lane for lane. */
#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif
#define AT(place) (double*)((char*)slots + (size_t)step->place * (sizeof(double) * width / MANY))
#define LANES(value) \
  _Pragma("GCC unroll 4") for (int part = 0; part < width; part += FEW) \
    INDEPENDENT for (int lane = 0; lane < FEW; lane++) { \
      double x = a[part + lane], y = b[part + lane]; \
      out[part + lane] = value; \
    }
#define CASE(name, value) case OP_##name: LANES(value) break;
#define RUN(name, WIDTH) \
  static int name(const Program* p, double* slots, int live) { \
    enum { width = WIDTH }; \
    if (!p->code) return p->knots ? by_table(p, slots, width) : by_casadi(p, slots, width, live); \
    for (const Instruction *step = p->code, *end = step + p->length; step < end; step++) { \
      double *out = AT(out), *a = AT(a), *b = AT(b), *c = AT(c), s = step->s, t = step->t; \
      if (__builtin_expect(step->operation == OP_ADD, 1)) { \
        LANES(with_sign(x * y, s) + with_sign(c[part + lane], t)) \
      } else switch (step->operation) { \
        ARITHMETIC(CASE) \
        case OP_CALL: \
          if (name(p->callees[step->c / MANY], out, live)) return 1; \
          break; \
        default: by_library(step->operation, out, a, b, width, live); \
      } \
    } \
    return 0; \
  }
RUN(run_few, FEW)
RUN(run_many, MANY)

static int run(const Program* p, double* slots, int width, int live) {
  return (width == FEW ? run_few : run_many)(p, slots, live);
}

static void load_constants(const Program* p, double* slots, int width) {
  integer first = p->first_callee;
  for (integer i = p->first_constant; i < first; i++)
    for (int part = 0; part < width; part += FEW)
      for (int lane = 0; lane < FEW; lane++)
        slots[i * width + part + lane] = p->constants[i - p->first_constant];
  for (const Program* const* callee = p->callees; first < p->slots; first += (*callee++)->slots)
    load_constants(*callee, slots + first * width, width);
}

static void load(double* slots, int width, int lane, const double* row, integer count) {
  for (integer i = 0; i < count; i++) slots[i * width + lane] = row[i];
}

static void store(const Program* p, const double* slots, int width, int lane, double* out) {
  for (integer i = 0; i < p->outputs; i++) out[i] = slots[(p->inputs + i) * width + lane];
}

static double* slots_for(const Program* p) {
  return aligned_alloc(64, (p->slots + 1) * MANY * sizeof(double));
}

/* A lane that has no row of its own repeats another, since stray bits can be slow to compute with. */
int once(const Program* p, const double* rows, double* out, integer count) {
  double* slots = slots_for(p);
  int failed = !slots;
  for (integer first = 0; first < count && !failed; first += MANY) {
    int width = count - first > FEW ? MANY : FEW, live = count - first < width ? count - first : width;
    if (!first || width == FEW) load_constants(p, slots, width);
    for (int lane = 0; lane < width; lane++)
      load(slots, width, lane, rows + (first + (lane < live ? lane : 0)) * p->inputs, p->inputs);
    failed = run(p, slots, width, live);
    for (int lane = 0; lane < live; lane++) store(p, slots, width, lane, out + (first + lane) * p->outputs);
  }
  free(slots);
  return failed;
}

/* Repeats each row while its last output is positive; the first `carried` outputs replace its first inputs.
 * `out` gets each row's last outputs. With `owners` it gets those of every round instead, and `owners` their
 * rows. Returns how many it got, or -1. */
integer repeat(const Program* p, double* rows, double* out, integer* owners, integer count, integer carried,
               integer rounds) {
  double* slots = slots_for(p);
  integer row[MANY], done[MANY], next = 0, kept = owners ? 0 : count;
  int failed = !slots, live = 0, width = 0;
  while (!failed && (live || next < count)) {
    /* A row stays in its lane until it ends, and then the next takes its place. */
    int before = live;
    for (; live < MANY && next < count; live++) row[live] = next++, done[live] = 0;
    int wanted = live > FEW ? MANY : FEW;
    if (wanted != width) load_constants(p, slots, wanted);
    for (int lane = wanted == width ? before : 0; lane < (wanted == width ? live : wanted); lane++)
      load(slots, wanted, lane, rows + row[lane < live ? lane : 0] * p->inputs, p->inputs);
    failed = run(p, slots, width = wanted, live);
    for (int lane = live - 1; lane >= 0; lane--) {
      double* result = out + (owners ? kept : row[lane]) * p->outputs;
      store(p, slots, width, lane, result);
      if (owners) owners[kept++] = row[lane];
      memcpy(rows + row[lane] * p->inputs, result, carried * sizeof(double));
      if (++done[lane] < rounds && result[p->outputs - 1] > 0) {
        load(slots, width, lane, result, carried);
      } else if (lane < --live) {
        row[lane] = row[live], done[lane] = done[live];
        load(slots, width, lane, rows + row[lane] * p->inputs, p->inputs);
      }
    }
  }
  free(slots);
  return failed ? -1 : kept;
}

/* `once` as an external function for CasADi's own graphs: from (program, count) and columns, to columns.
 * CasADi reads `shapes` as it creates each such function. */
integer shapes[3][3];
integer columns_n_in(void) { return 2; }
const integer* columns_sparsity_in(integer i) { return shapes[i]; }
const integer* columns_sparsity_out(integer i) { return shapes[2 + i]; }
int columns(const double** arg, double** res, integer* iw, double* w, int memory) {
  if (!res[0]) return 0;
  return !arg[0] || !arg[1] || once((const Program*)(size_t)arg[0][0], arg[1], res[0], arg[0][1]);
}
