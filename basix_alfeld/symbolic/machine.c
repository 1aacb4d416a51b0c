/* Runs the instructions of machine.py. Each one acts on a tile: a few points of a few cells. All
   values stay in the cache, and the cost of decoding is spread over the tile. */

#include "../lanes.h"

enum { POINTS = 4, WIDE = 3, CELLS = WIDE * LANES, VECTORS = POINTS * WIDE, VALUES = POINTS * CELLS };
enum { END, READ, WRITE, SUM, WHERE, CALL, COMPARE, REAL, IMAGINARY }; /* as in machine.py */

typedef struct { lanes v[VECTORS]; } Tile;

/* See Port in machine.py. Strides count doubles. With a table, `point` is that of the functions. */
typedef struct {
  double *data;
  const double *table;
  int64_t row, subcell, point, cell, rows, functions, is_output;
  const int32_t *dofs, *cells; /* see Gather in machine.py */
  int64_t is_centred;
} Port;

/* The inner loop of a NumPy ufunc. */
typedef struct {
  void (*loop)(char **, const intptr_t *, const intptr_t *, void *);
  void *data;
} Ufunc;

typedef struct {
  const Port *ports;
  lanes **blocks; /* for each port with a table, these cells' coefficients (subcell, function) */
  const Ufunc *ufuncs;
  const double *weights;
  Tile *tiles;
  int64_t points, first_cell, used, subcell, first_point, group, within_group;
} State;

/* Points and cells beyond the last repeat it, so that they are as finite as the others. */
INLINE int64_t point_of(const State *s, int q) {
  return s->first_point + q < s->points ? s->first_point + q : s->points - 1;
}

static void load(const State *s, lanes *to, const double *from, int64_t stride) {
  from += s->first_cell * stride;
  if (stride == 1 && s->used == CELLS)
    UNROLL for (int w = 0; w < WIDE; w++) to[w] = ((const unaligned *)from)[w];
  else
    for (int c = 0; c < CELLS; c++) ((double *)to)[c] = from[(c < s->used ? c : s->used - 1) * stride];
}

/* For an output, `cell` is the stride of groups of cells. */
INLINE void store(const State *s, const Port *port, double *to, const lanes *from) {
  to += s->group * port->cell + s->within_group;
  if (s->used == CELLS)
    UNROLL for (int w = 0; w < WIDE; w++) ((unaligned *)to)[w] = from[w];
  else
    memcpy(to, from, s->used * sizeof(double));
}

INLINE lanes *block_of(const State *s, int index, int row, const double **table) {
  const Port *port = s->ports + index;
  UNROLL for (int q = 0; q < POINTS; q++)
    table[q] = port->table + ((s->subcell * port->rows + row) * s->points + point_of(s, q)) * port->functions;
  return s->blocks[index] + (port->subcell ? s->subcell : 0) * port->functions * WIDE;
}

INLINE double *line_of(const State *s, const Port *port, int row, int q) {
  return port->data + row * port->row + s->subcell * port->subcell + point_of(s, q) * port->point;
}

static void read_tile(const State *s, int index, int row, Tile *tile) {
  const Port *port = s->ports + index;
  if (!port->table) {
    for (int q = 0; q < POINTS; q++) load(s, tile->v + q * WIDE, line_of(s, port, row, q), port->cell);
    return;
  }
  const double *table[POINTS];
  const lanes *block = block_of(s, index, row, table);
  lanes sum[VECTORS];
  UNROLL for (int i = 0; i < VECTORS; i++) sum[i] = table[i / WIDE][0] * block[i % WIDE];
  for (int64_t n = 1; n < port->functions; n++) {
    lanes line[WIDE];
    UNROLL for (int w = 0; w < WIDE; w++) line[w] = in_register(block[n * WIDE + w]);
    UNROLL for (int i = 0; i < VECTORS; i++) sum[i] += table[i / WIDE][n] * line[i % WIDE];
  }
  UNROLL for (int i = 0; i < VECTORS; i++) tile->v[i] = sum[i];
}

static void write_tile(const State *s, int index, int row, const Tile *tile) {
  const Port *port = s->ports + index;
  if (!port->table) {
    for (int q = 0; q < POINTS; q++) store(s, port, line_of(s, port, row, q), tile->v + q * WIDE);
    return;
  }
  const double *table[POINTS];
  lanes *block = block_of(s, index, row, table), weighted[VECTORS];
  UNROLL for (int i = 0; i < VECTORS; i++) {
    int64_t q = s->first_point + i / WIDE;
    weighted[i] = tile->v[i] * (q < s->points ? s->weights[q] : 0.0);
  }
  for (int64_t n = port->functions - 1; n >= 0; n--) {
    lanes sum[WIDE];
    UNROLL for (int w = 0; w < WIDE; w++) sum[w] = block[n * WIDE + w];
    UNROLL for (int i = 0; i < VECTORS; i++) sum[i % WIDE] += table[i / WIDE][n] * weighted[i];
    UNROLL for (int w = 0; w < WIDE; w++) block[n * WIDE + w] = sum[w];
  }
}

static void call(const State *s, const Ufunc *ufunc, const int32_t *operands, int count, void *result,
                 intptr_t size) {
  char *arguments[3];
  intptr_t length = VALUES, steps[3] = {sizeof(double), sizeof(double)};
  for (int a = 0; a < count; a++) arguments[a] = (char *)(s->tiles + operands[a]);
  arguments[count] = result, steps[count] = size;
  ufunc->loop(arguments, &length, steps, ufunc->data);
}

/* One part of a complex function. The operands are the two parts of each of its arguments. */
static void call_complex(const State *s, const Ufunc *ufunc, const int32_t *operands, int count, int part,
                         double *values) {
  double numbers[3][VALUES][2];
  char *arguments[] = {(char *)numbers[0], (char *)numbers[1], (char *)numbers[2]};
  const intptr_t length = VALUES, steps[] = {16, 16, 16};
  for (int k = 0; k < count; k++) /* a zero's sign is chance, and must not choose a branch */
    for (int i = 0; i < VALUES; i++) numbers[k / 2][i][k % 2] = ((double *)(s->tiles + operands[k]))[i] + 0.0;
  ufunc->loop(arguments, &length, steps, ufunc->data);
  for (int i = 0; i < VALUES; i++) values[i] = numbers[count / 2][i][part];
}

/* An instruction is its kind, its tile, a number, the count of its operands, and those.
   Returns what follows the next END. */
static const int32_t *run(const State *s, const int32_t *code) {
  Tile *tiles = s->tiles;
  for (;; code += 4 + code[3]) {
    const int32_t *operands = code + 4, count = code[3];
    Tile *tile = tiles + code[1];
    double *values = (double *)tile;
    if (code[0] == SUM) {
      lanes sum[VECTORS];
      UNROLL for (int i = 0; i < VECTORS; i++) sum[i] = tiles[operands[0]].v[i] * tiles[operands[1]].v[i];
      for (int a = 2; a < count; a += 2) {
        const Tile *left = tiles + operands[a], *right = tiles + operands[a + 1];
        UNROLL for (int i = 0; i < VECTORS; i++) sum[i] += left->v[i] * right->v[i];
      }
      UNROLL for (int i = 0; i < VECTORS; i++) tile->v[i] = sum[i];
    } else if (code[0] == READ) read_tile(s, code[2], operands[0], tile);
    else if (code[0] == WRITE) write_tile(s, code[2], operands[0], tile);
    else if (code[0] == CALL) call(s, s->ufuncs + code[2], operands, count, values, sizeof(double));
    else if (code[0] >= REAL) call_complex(s, s->ufuncs + code[2], operands, count, code[0] - REAL, values);
    else if (code[0] == COMPARE) {
      unsigned char truth[VALUES];
      call(s, s->ufuncs + code[2], operands, count, truth, 1);
      for (int i = 0; i < VALUES; i++) values[i] = truth[i];
    } else if (code[0] == WHERE)
      for (int i = 0; i < VALUES; i++)
        values[i] = ((double *)(tiles + operands[((double *)(tiles + operands[0]))[i] ? 1 : 2]))[i];
    else return operands;
  }
}

static void gather(const State *s, const Port *port, int64_t subcells, double *block) {
  const int64_t size = port->functions;
  for (int c = 0; c < CELLS; c++) {
    const int32_t *dofs = port->dofs + port->cells[s->first_cell + (c < s->used ? c : 0)] * port->cell;
    for (int64_t n = 0; n < subcells * size; n++) block[n * CELLS + c] = port->data[dofs[n]];
  }
  for (lanes *line = (lanes *)block; port->is_centred && subcells--; line += size * WIDE)
    for (int64_t n = size * WIDE - 1; n >= 0; n--) line[n] -= line[n % WIDE];
}

/* Copy the cells' coefficients in, or those of an output back. */
static void exchange(const State *s, int index, int64_t subcells, int back) {
  const Port *port = s->ports + index;
  lanes *block = s->blocks[index];
  if (port->dofs) return gather(s, port, subcells, (double *)block);
  for (int64_t j = 0; j < (port->subcell ? subcells : 1); j++)
    for (int64_t n = 0; n < port->functions; n++, block += WIDE) {
      double *line = port->data + j * port->subcell + n * port->point;
      if (!port->is_output) load(s, block, line, port->cell);
      else if (!back) memset(block, 0, WIDE * sizeof(lanes));
      else store(s, port, line, block);
    }
}

/* The code has three parts: for the whole call, for each cell, and for each point. */
int evaluate(const int32_t *code, int num_tiles, const Ufunc *ufuncs, const Port *ports, int num_ports,
             int subcells, int points, int cells, const double *weights) {
  size_t size = (size_t)num_tiles * VECTORS;
  for (int i = 0; i < num_ports; i++) size += subcells * ports[i].functions * WIDE;
  lanes *memory = allocate(size), *blocks[num_ports + 1];
  if (!memory) return 1;
  blocks[0] = memory + (size_t)num_tiles * VECTORS;
  int is_copy[num_ports + 1]; /* of an earlier port's coefficients */
  for (int i = 0; i < num_ports; i++) {
    blocks[i + 1] = blocks[i] + subcells * ports[i].functions * WIDE;
    is_copy[i] = 0;
    for (int j = 0; j < i; j++)
      if (ports[i].table && ports[j].table && ports[i].data == ports[j].data &&
          ports[i].dofs == ports[j].dofs && ports[i].cells == ports[j].cells &&
          ports[i].is_centred == ports[j].is_centred)
        blocks[i] = blocks[j], is_copy[i] = 1;
  }

  State s = {ports, blocks, ufuncs, weights, (Tile *)memory, points, 0, 1};
  const int32_t *for_cells = run(&s, code);
  for (; s.first_cell < cells; s.first_cell += CELLS) {
    s.used = cells - s.first_cell < CELLS ? cells - s.first_cell : CELLS;
    s.group = s.first_cell / GROUP, s.within_group = s.first_cell % GROUP;
    for (int i = 0; i < num_ports; i++)
      if (!is_copy[i]) exchange(&s, i, subcells, 0);
    s.subcell = s.first_point = 0;
    const int32_t *for_points = run(&s, for_cells);
    for (; s.subcell < subcells; s.subcell++)
      for (s.first_point = 0; s.first_point < points; s.first_point += POINTS) run(&s, for_points);
    for (int i = 0; i < num_ports; i++)
      if (ports[i].is_output && !is_copy[i]) exchange(&s, i, subcells, 1);
  }
  free(memory);
  return 0;
}
