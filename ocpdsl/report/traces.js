// The traces of the main picture, in space or projected on a plane.

const GAP = [NaN, NaN, NaN];

/** Makes traces on the components `axes`: three for space, or two for a plane. */
class Pen {
  constructor(axes) {
    this.axes = axes;
    this.solid = axes.length === 3;
  }

  pick(point) {
    return this.axes.map((axis) => point[axis]);
  }

  pickCovariance(matrix) {
    const size = Math.round(Math.sqrt(matrix.length));
    return this.axes.flatMap((row) => this.axes.map((column) => matrix[row * size + column]));
  }

  /** Of points that are already picked. */
  trace(name, points, style) {
    const trace = { type: this.solid ? "scatter3d" : "scatter", name, mode: "lines", ...style };
    this.axes.forEach((_, axis) => {
      trace["xyz"[axis]] = points.map((point) => (Number.isFinite(point[axis]) ? point[axis] : null));
    });
    return trace;
  }

  curves(name, curves, color, width, more = {}) {
    const points = curves.flatMap((curve) => [...curve.map((point) => this.pick(point)), GAP]);
    return this.trace(name, points, { line: { color, width: this.solid ? 2 * width : width }, ...more });
  }

  marks(name, points, marker, more = {}) {
    const shrunk = (size) => (this.solid ? 0.55 * size : size);
    const size = Array.isArray(marker.size) ? marker.size.map(shrunk) : shrunk(marker.size);
    const picked = points.map((point) => this.pick(point));
    return this.trace(name, picked, { mode: "markers", marker: { opacity: 1, ...marker, size }, ...more });
  }

  /** Polygons that all run anticlockwise, so that they fill their union evenly. */
  area(name, polygons, color, opacity, width) {
    const alpha = Math.round(255 * opacity)
      .toString(16)
      .padStart(2, "0");
    const points = polygons.flatMap((polygon) => [...polygon, GAP]);
    return this.trace(name, points, {
      fill: "toself",
      fillcolor: color + alpha,
      line: { color, width },
      hoverinfo: "skip",
    });
  }

  surface(name, { vertices, triangles }, color, opacity) {
    const { x, y, z } = this.trace(name, vertices);
    const [i, j, k] = [0, 1, 2].map((corner) => triangles.map((triangle) => triangle[corner]));
    const lighting = { ambient: 0.85, diffuse: 0.4, specular: 0, fresnel: 0 };
    return { type: "mesh3d", name, x, y, z, i, j, k, color, opacity, lighting, hoverinfo: "skip" };
  }

  /** A set that does not bind at the moment is only hinted at. */
  set(set, frame, binds) {
    const name = `${set.names.join(", ")} (${set.inside ? "stay in" : "avoid"})`;
    const color = set.inside ? colors.keep : colors.avoid;
    const opacity = (set.inside ? 0.08 : 0.38) * (binds ? 1 : set.inside ? 0.8 : 0.25);
    const vertices = set.vertices.map((vertex) => placed(frame, vertex));
    if (!this.solid) {
      return [
        this.area(
          name,
          [hull(vertices.map((vertex) => this.pick(vertex)))],
          color,
          opacity,
          binds ? 1.2 : 0.4,
        ),
      ];
    }
    const edges = set.edges.map((edge) => edge.map((index) => vertices[index]));
    return [
      this.surface(name, { vertices, triangles: set.triangles }, color, opacity),
      this.curves(name, edges, color, 0.8, {
        hoverinfo: "skip",
        showlegend: false,
        legendgroup: name,
        opacity: binds && !set.inside ? 0.8 : 0.35,
      }),
    ];
  }

  /** Each item is a centre, its covariance, and how many standard deviations to draw. */
  ellipsoids(name, items, color, opacity) {
    const whole = items.filter(([center, covariance]) => isWhole(center) && isWhole(covariance));
    if (this.solid) return this.surface(name, skin(whole.map((item) => ellipsoid(...item))), color, opacity);
    const outlines = whole.map(([center, covariance, sigmas]) =>
      ellipse(this.pick(center), this.pickCovariance(covariance), sigmas),
    );
    return this.area(name, outlines, color, opacity, 0.8);
  }

  tube(name, { points, covariances, sigmas }, color) {
    if (this.solid) return this.surface(name, skin([tube(points, covariances, sigmas)]), color, 0.16);
    const outlines = points.map((point, n) =>
      ellipse(this.pick(point), this.pickCovariance(covariances[n]), sigmas),
    );
    return this.area(
      name,
      outlines.slice(1).map((one, n) => hull([...outlines[n], ...one])),
      color,
      0.2,
      0,
    );
  }
}

/** What no slider changes: the plan with its samples and burns, or the plans that are compared. */
function planTraces(view, pen, legs, isFaint) {
  const traces = view.cases.map(({ name, line, points }) => {
    const trace = pen.curves(name, [points], line.color, line.width);
    return { ...trace, line: { ...trace.line, dash: pen.solid ? "solid" : line.dash } };
  });
  if (!view.legs.length) return traces;
  const quiet = { hoverinfo: "skip" };
  const samples = legs.flatMap((leg) => leg.samples ?? []);
  const sampleDrifts = legs.flatMap((leg) => leg.sampleDrifts.flat());
  if (samples.length)
    traces.push(pen.curves("sample flights", samples, colors.samples, 0.6, { ...quiet, opacity: 0.45 }));
  if (sampleDrifts.length) {
    traces.push(
      pen.curves("samples' drifts", sampleDrifts, colors.muted, 0.5, {
        ...quiet,
        opacity: 0.35,
        visible: "legendonly",
      }),
    );
  }
  const drifts = view.failures.filter((one) => legs.includes(view.legs[one.leg])).map((one) => one.points);
  if (drifts.length > 1)
    traces.push(pen.curves("other drifts", drifts, colors.drift, 0.6, { ...quiet, opacity: 0.4 }));
  for (const leg of legs.filter((one) => one.covariances)) {
    const rows = [0, 0.25, 0.5, 0.75, 1].map((share) => Math.round(share * (leg.times.length - 1)));
    const items = rows.map((row) => [leg.points[row], leg.covariances[row], leg.sigmas]);
    traces.push(pen.ellipsoids(`${number(leg.sigmas, 2)}σ of the plan`, items, colors.samples, 0.13));
  }
  const text = view.legs.flatMap((leg) => [...leg.times.map((time) => timeText(view, time)), ""]).map(inert);
  traces.push(
    pen.curves(
      "plan",
      view.legs.map((leg) => leg.points),
      colors.nominal,
      2.4,
      { text, opacity: isFaint ? 0.3 : 1 },
    ),
  );
  const nodes = view.legs.flatMap((leg) => leg.nodes ?? []);
  traces.push(
    pen.marks("nodes", nodes, { color: colors.nominal, size: 5 }, { showlegend: false, legendgroup: "plan" }),
  );
  const start = { color: "white", size: 10, line: { color: colors.nominal, width: 2 } };
  traces.push(pen.marks("start", view.legs[0].points.slice(0, 1), start));
  if (view.burns.length) {
    const marker = {
      color: colors.limit,
      symbol: "diamond",
      size: view.burns.map((burn) => 7 + 7 * Math.sqrt(burn.share)),
    };
    const more = { text: view.burns.map((burn) => burn.text), hoverinfo: "text" };
    traces.push(
      pen.marks(
        "burns",
        view.burns.map((burn) => burn.point),
        marker,
        more,
      ),
    );
  }
  return traces;
}

function driftTraces(pen, failure) {
  const traces = failure.covariances
    ? [pen.tube(`its ${number(failure.sigmas, 2)}σ tube`, failure, colors.drift)]
    : [];
  return [
    ...traces,
    pen.curves("drift", [failure.points], colors.drift, 2.4),
    pen.marks("control lost", failure.points.slice(0, 1), {
      color: colors.drift,
      symbol: "x",
      size: pen.solid ? 6 : 10,
    }),
  ];
}

/** With as many digits as tell the times of the flight apart. */
function timeText(view, time) {
  const [first, last] = [view.legs[0].times[0], view.legs.at(-1).times.at(-1)];
  const digits = 4 + Math.floor(Math.log10(1 + Math.abs(first) / (last - first || 1)));
  return `${number(time, digits)} ${view.timeUnit}`.trim();
}
