// Geometry of one cell in double precision, for set-up. Needs DIM (of space), CELL_DIM, VERTICES
// and SIMPLEX. Vectors always have three components.

struct Vector {
  double x, y, z;
};

DEVICE Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
DEVICE Vector operator-(Vector a, Vector b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
DEVICE Vector operator*(double s, Vector a) { return {s * a.x, s * a.y, s * a.z}; }
DEVICE double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
DEVICE double length(Vector a) { return sqrt(dot(a, a)); }
DEVICE Vector magnitudes(Vector a) { return {fabs(a.x), fabs(a.y), fabs(a.z)}; }
DEVICE Vector cross(Vector a, Vector b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

DEVICE Vector point(const double* points, i64 k) {
  const double* p = points + k * DIM;
  return {p[0], DIM > 1 ? p[1] : 0, DIM > 2 ? p[2] : 0};
}

// The map from the reference cell at one point, counted from the cell's first vertex.
struct Map {
  Vector origin, offset;
  Vector columns[3];    // the Jacobian, filled up with perpendiculars of about the cell's size
  Vector cofactors[3];  // the rows of its inverse, times the determinant
  double determinant;
  double noise;  // how far rounding the coordinates can move the determinant

  DEVICE Map(const double* points, const int* cell, Vector at) {
    const double xi[3] = {at.x, at.y, at.z};
    origin = point(points, cell[0]), offset = columns[0] = columns[1] = columns[2] = {};
    UNROLL for (int v = 1; v < VERTICES; ++v) {
      const Vector edge = point(points, cell[v]) - origin;
      if constexpr (SIMPLEX) {
        columns[v - 1] = edge, offset = offset + xi[v - 1] * edge;
      } else {
        // The vertex's basis function, differentiated along one axis unless that is -1.
        const auto weight = [&](int along) {
          double product = 1;
          UNROLL for (int k = 0; k < CELL_DIM; ++k)
            product *= v >> k & 1 ? k == along ? 1 : xi[k] : k == along ? -1 : 1 - xi[k];
          return product;
        };
        offset = offset + weight(-1) * edge;
        UNROLL for (int k = 0; k < CELL_DIM; ++k) columns[k] = columns[k] + weight(k) * edge;
      }
    }
    const Vector a = columns[0];
    if (CELL_DIM == 1) columns[1] = fabs(a.z) > fabs(a.x) ? Vector{0, a.z, -a.y} : Vector{-a.y, a.x, 0};
    if (CELL_DIM < 3) {
      const Vector normal = cross(a, columns[1]);
      columns[2] = 1 / sqrt(length(normal)) * normal;
    }
    UNROLL for (int k = 0; k < 3; ++k) cofactors[k] = cross(columns[(k + 1) % 3], columns[(k + 2) % 3]);
    determinant = dot(a, cofactors[0]);
    Vector reach = magnitudes(origin), sensitivity = {};
    UNROLL for (int k = 0; k < CELL_DIM; ++k)
      reach = reach + magnitudes(columns[k]), sensitivity = sensitivity + magnitudes(cofactors[k]);
    noise = 0x1p-51 * dot(reach, sensitivity);
  }

  // The sign of the cell's own determinant; a surface or a line in a larger space has none.
  DEVICE int sign() const {
    const double own = CELL_DIM == 3 ? determinant : CELL_DIM == 2 ? columns[2].z : columns[0].x;
    return DIM == CELL_DIM && own < 0 ? -1 : 1;
  }
};
