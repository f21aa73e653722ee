// Points are arrays of two or three numbers, and matrices are flat, row after row.

const add = (a, b, factor = 1) => a.map((value, axis) => value + factor * b[axis]);
const dot = (a, b) => a.reduce((sum, value, axis) => sum + value * b[axis], 0);
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const scaled = (a, factor) => a.map((value) => factor * value);
const unit = (a) => scaled(a, 1 / (Math.hypot(...a) || 1));
const isWhole = (point) => point.every(Number.isFinite);
const circle = (count) =>
  Array.from({ length: count + 1 }, (_, n) => [
    Math.cos((2 * Math.PI * n) / count),
    Math.sin((2 * Math.PI * n) / count),
  ]);

function product(matrix, vector) {
  const size = vector.length;
  return Array.from({ length: matrix.length / size }, (_, row) =>
    dot(vector, matrix.slice(row * size, (row + 1) * size)),
  );
}

/** A point of a set's own frame, where the frame [A c] puts it. */
const placed = (frame, point) => (frame ? product(frame, [...point, 1]) : point);

/** The row of a table at a time, linear between its rows. */
function atTime(times, rows, time) {
  let after = times.findIndex((one) => one > time);
  if (after < 0) return rows.at(-1);
  after = Math.max(after, 1);
  const share = Math.max(0, (time - times[after - 1]) / (times[after] - times[after - 1]) || 0);
  return add(scaled(rows[after - 1], 1 - share), rows[after], share);
}

function bounds(points) {
  const whole = points.filter(isWhole);
  return [Math.min, Math.max].map((pick) =>
    whole.reduce((a, b) => a.map((one, axis) => pick(one, b[axis])), whole[0]),
  );
}

/** The convex hull of points in a plane, closed and anticlockwise. */
function hull(points) {
  const sorted = points.filter(isWhole).sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const turn = (o, a, b) => (a[0] - o[0]) * (b[1] - o[1]) - (a[1] - o[1]) * (b[0] - o[0]);
  const side = (run) => {
    const kept = [];
    for (const point of run) {
      while (kept.length > 1 && turn(kept.at(-2), kept.at(-1), point) <= 0) kept.pop();
      kept.push(point);
    }
    return kept;
  };
  return [...side(sorted), ...side(sorted.reverse()).slice(1)];
}

/** Cholesky's factor of a covariance, which may be singular. */
function factor(covariance) {
  const size = Math.round(Math.sqrt(covariance.length));
  const lower = Array(size * size).fill(0);
  for (let column = 0; column < size; column++) {
    for (let row = column; row < size; row++) {
      let rest = covariance[row * size + column];
      for (let n = 0; n < column; n++) rest -= lower[row * size + n] * lower[column * size + n];
      const pivot = lower[column * size + column];
      if (row > column) lower[row * size + column] = pivot ? rest / pivot : 0;
      else lower[row * size + row] = rest > 1e-6 * covariance[row * size + row] ? Math.sqrt(rest) : 0;
    }
  }
  return lower;
}

function ellipse(center, covariance, sigmas) {
  const lower = factor(covariance);
  return circle(36).map((direction) => add(center, product(lower, direction), sigmas));
}

/** An ellipsoid as closed rings, from pole to pole. */
function ellipsoid(center, covariance, sigmas) {
  const lower = factor(covariance);
  return circle(20)
    .slice(0, 11)
    .map(([height, radius]) =>
      circle(18).map(([x, y]) => add(center, product(lower, [radius * x, radius * y, height]), sigmas)),
    );
}

/** The surface that ellipsoids sweep along a curve: on each, the ring whose normals are across the curve. */
function tube(points, covariances, sigmas) {
  let across = [0.36, 0.48, 0.8];
  return points.flatMap((point, n) => {
    const along = unit(add(points[Math.min(n + 1, points.length - 1)], points[Math.max(n - 1, 0)], -1));
    if (!isWhole(along) || !dot(along, along)) return [];
    across = unit(add(across, along, -dot(across, along)));
    const other = cross(along, across);
    const ring = circle(18).map(([x, y]) => {
      const normal = add(scaled(across, x), other, y);
      const push = product(covariances[n], normal);
      return add(point, push, sigmas / Math.sqrt(Math.max(dot(push, normal), 1e-300)));
    });
    return [ring];
  });
}

/** Triangles between the neighbouring rings of each surface. */
function skin(surfaces) {
  const vertices = [];
  const triangles = [];
  for (const rings of surfaces) {
    rings.forEach((ring, n) => {
      for (let at = vertices.length; n && at < vertices.length + ring.length - 1; at++) {
        triangles.push([at, at + 1, at - ring.length], [at + 1, at + 1 - ring.length, at - ring.length]);
      }
      vertices.push(...ring);
    });
  }
  return { vertices, triangles };
}
