// The main picture and its controls. views.py makes its data.

const PLAY_SECONDS = 8;
const CLOSE_UP = "closest approach";
const byId = (id) => document.getElementById(id);
const hasMotion = (scale) => scale.sets.some((set) => set.frames);
const hasWebGL = () => Boolean(document.createElement("canvas").getContext("webgl"));

/** Whether the set of the worst failure is too small to see at the scale of its phase. */
function isSpeck({ failures, failure, scales, scale, labels }) {
  const [low, high] = scales[scale].window;
  const size = failures[failure]?.size;
  return labels.length > 1 && size > 0 && scales[scale].equal && Math.max(...add(high, low, -1)) > 50 * size;
}

/** A row of buttons of which one is pressed. It is hidden if there is no choice. */
function showChoices(id, names, chosen, choose) {
  const group = byId(id);
  if (group.dataset.names !== JSON.stringify(names)) {
    group.dataset.names = JSON.stringify(names);
    group.replaceChildren(
      ...names.map((name) => Object.assign(document.createElement("button"), { textContent: name })),
    );
  }
  group.hidden = names.length < 2;
  [...group.children].forEach((button, index) => {
    button.setAttribute("aria-pressed", index === chosen);
    button.onclick = () => choose(index);
  });
}

class Explorer {
  constructor(views) {
    this.canShowSpace = views.some((view) => view.axes.length === 3) && hasWebGL();
    byId("subject").append(...views.map((view) => new Option(view.title)));
    byId("subjects").hidden = views.length < 2;
    byId("subject").onchange = ({ target }) => this.open(views[target.selectedIndex]);
    byId("failure").oninput = ({ target }) => this.fail(Number(target.value));
    byId("worst").onclick = () => this.fail(this.view.failure);
    byId("clock").oninput = ({ target }) =>
      this.change({ playing: false, time: this.timeAt(target.value / target.max) });
    byId("play").onclick = () => (this.playing ? this.change({ playing: false }) : this.play());
  }

  open(view) {
    const planes =
      view.axes.length === 3
        ? [
            [0, 1, 2],
            [0, 1],
            [0, 2],
            [1, 2],
          ]
        : [[0, 1]];
    Object.assign(this, { view, scale: view.scale, time: view.time, playing: false, plane: 0 });
    this.planes = planes.filter((axes) => axes.length === 2 || this.canShowSpace);
    this.opened = (this.opened ?? 0) + 1;
    byId("failure").max = view.failures.length - 1;
    byId("failures").hidden = byId("beside").hidden = !view.failures.length;
    byId("clocks").hidden = !view.legs.length;
    this.failure = null;
    this.closeUp = isSpeck(view);
    const drawn = view.failures.length ? this.fail(view.failure) : this.change({});
    return drawn.then(() => Plotly.Plots.resize(byId("space")));
  }

  /** Show the drift from a failure, at its closest. A phase's scale follows the failure's phase. */
  fail(index) {
    const failure = this.view.failures[index];
    const follows = this.view.scales[this.scale].leg !== null;
    const scale = follows ? this.scaleOf(failure.leg) : this.scale;
    return this.change({ failure, scale, time: failure.times[failure.closest], playing: false });
  }

  scaleOf(leg) {
    return this.view.scales.findIndex((scale) => scale.leg === leg);
  }

  /** A phase's scale opens on that phase's worst failure. */
  rescale(index) {
    const { scales, failures, legs } = this.view;
    if (index === scales.length) return this.change({ closeUp: true });
    Object.assign(this, { scale: index, closeUp: false });
    const { leg } = scales[index];
    const own = failures.filter((failure) => failure.leg === leg);
    if (own.length && this.failure.leg !== leg) {
      return this.fail(failures.indexOf(own.reduce((a, b) => (b.margin < a.margin ? b : a))));
    }
    return this.change(legs[leg] && !this.failure ? { time: legs[leg].times[0], playing: false } : {});
  }

  /** The clock runs through the phase in view, or the whole flight, and then through the drift. */
  span() {
    const { legs, scales } = this.view;
    const shown = this.failure && scales[this.scale].leg !== null ? this.failure.leg : scales[this.scale].leg;
    const [first, last] = shown === null ? [legs[0], legs.at(-1)] : [legs[shown], legs[shown]];
    return [first.times[0], (this.failure ?? last).times.at(-1)];
  }

  timeAt(share) {
    const [first, last] = this.span();
    return first + share * (last - first);
  }

  async play() {
    const began = (this.playing = performance.now());
    while (this.playing === began) {
      const share = Math.min((performance.now() - began) / (1000 * PLAY_SECONDS), 1);
      await this.change({ time: this.timeAt(share), playing: share < 1 && began });
    }
  }

  /** Changes that come faster than they can be drawn are drawn together. */
  change(state) {
    Object.assign(this, state);
    this.showControls();
    this.pending ??= new Promise((resolve) => setTimeout(resolve, 10)).then(() => {
      this.pending = null;
      return Promise.all([this.drawSpace(), this.failure && this.drawMargins()]);
    });
    return this.pending;
  }

  showControls() {
    const { view, failure } = this;
    const scales = view.scales.map((scale) => scale.name);
    if (failure && view.labels.length > 1) scales.push(CLOSE_UP);
    showChoices("scales", scales, this.closeUp ? view.scales.length : this.scale, (index) =>
      this.rescale(index),
    );
    const planes = this.planes.map((axes) =>
      axes.length === 3 ? "3-D" : axes.map((axis) => view.labels[axis]).join(", "),
    );
    showChoices("planes", planes, this.plane, (plane) => this.change({ plane }));
    byId("caption").textContent = this.caption();
    if (!view.legs.length) return;
    const [first, last] = this.span();
    byId("clock").value = (byId("clock").max * (this.time - first)) / (last - first);
    byId("now").textContent = timeText(view, this.time) + (this.isDrifting() ? ", adrift" : "");
    byId("play").textContent = this.playing ? "Stop" : "Play";
    if (!failure) return;
    byId("failure").value = view.failures.indexOf(failure);
    const phase = view.legs.length > 1 ? ` (${view.legs[failure.leg].phase})` : "";
    const length = (value) => `${number(value)} ${view.unit}`.trim();
    // Most drifts are only sampled, so a margin this small is not known to three digits.
    const blur = failure.size === null ? 1e-4 * Math.max(...failure.margins) : 2e-3 * failure.size;
    const margin = Math.abs(failure.margin) < blur && !failure.violates ? "about 0" : length(failure.margin);
    const distance = failure.allows ? `, distance ${length(failure.distance)}` : "";
    byId("outcome").textContent =
      `${timeText(view, failure.time)}${phase}${failure.note}. ` +
      `Closest at ${timeText(view, failure.times[failure.closest])}: margin ${margin}${distance}`;
  }

  caption() {
    const { view, failure } = this;
    const isFlat = this.planes[this.plane].length === 2;
    return [
      view.cases.length > 0 && view.scales[0].sets.length > 0 && "The sets are those of the first plan.",
      hasMotion(view.scales[this.scale]) &&
        `A set that moves is drawn where it is ${view.legs.length ? "at the chosen time" : "first"}.`,
      view.relative && "The axes move, turn and stretch with the set.",
      failure?.allows && "The margin is the room that the tube is shown to leave.",
      failure?.covariances && !failure.allows && "The margin is that of the drift itself, not of its tube.",
      isFlat &&
        view.axes.length === 3 &&
        "In a projection, a path can seem to cross a set that it passes beside.",
      isFlat &&
        view.labels.length > 1 &&
        !view.scales[this.scale].equal &&
        "The two axes have different scales.",
      isFlat ? "Drag to zoom, and double-click to go back." : "Drag to turn, and scroll to zoom.",
      "Click the legend to hide or show a part.",
    ]
      .filter(Boolean)
      .join(" ");
  }

  isDrifting() {
    return Boolean(this.failure) && this.time >= this.failure.time;
  }

  /** Where a set is now: null if it is fixed, and undefined if that is not known. */
  frameOf(set, time = this.time) {
    if (!set.frames) return null;
    const { failure } = this;
    if (failure && time >= failure.time && set.zones.includes(failure.zone))
      return atTime(failure.times, failure.frames, time);
    const slack = 1e-6 * (set.times.at(-1) - set.times[0]);
    return set.times[0] - slack <= time && time <= set.times.at(-1) + slack
      ? atTime(set.times, set.frames, time)
      : undefined;
  }

  /** A window around the drift's closest point, and the set if that is near. */
  closeWindow(scale) {
    const { failure } = this;
    const point = failure.points[failure.closest];
    const set = scale.sets.find((one) => one.zones.includes(failure.zone));
    const frame = set && this.frameOf(set, failure.times[failure.closest]);
    const corners = set && failure.size !== null ? set.vertices.map((vertex) => placed(frame, vertex)) : [];
    const variances = failure.covariances ? failure.covariances[failure.closest] : [0];
    const reach = Math.max(
      failure.sigmas * Math.sqrt(Math.max(...variances)),
      corners.length ? 0 : 2 * Math.abs(failure.margin),
    );
    const [low, high] = bounds([
      ...corners,
      ...[-reach, reach].map((step) => point.map((value) => value + step)),
    ]);
    const spans = add(high, low, -1);
    const widest = Math.max(...spans) || 0.1 * (scale.window[1][0] - scale.window[0][0]);
    const halves = spans.map((span) => 1.1 * (scale.equal || !span ? widest : span));
    const middle = scaled(add(low, high), 0.5);
    return [add(middle, halves, -1), add(middle, halves)];
  }

  /** Compute again only when the key changes, so that Plotly sees the same arrays. */
  cached(name, key, make) {
    this.cache ??= {};
    if (this.cache[name]?.key !== key) this.cache[name] = { key, value: make() };
    return this.cache[name].value;
  }

  drawSpace() {
    const { view, failure, time } = this;
    const scale = view.scales[this.closeUp ? this.scaleOf(failure.leg) : this.scale];
    const pen = new Pen(this.planes[this.plane]);
    const key = [this.opened, view.scales.indexOf(scale), this.plane].join();
    const now = this.isDrifting()
      ? failure.leg
      : Math.max(
          view.legs.findLastIndex((leg) => leg.times[0] <= time),
          0,
        );
    const sets = scale.sets.flatMap((set) => {
      const frame = view.legs.length ? this.frameOf(set) : set.frames?.[0];
      const binds = scale.leg !== null || !view.legs.length || set.legs.includes(now);
      return set.frames && !frame ? [] : pen.set(set, frame, binds);
    });
    const legs = scale.leg === null ? view.legs : view.legs.slice(scale.leg, scale.leg + 1);
    const traces = [
      ...sets,
      ...this.cached("plan", key, () => planTraces(view, pen, legs, hasMotion(scale))),
    ];
    const index = view.failures.indexOf(failure);
    if (failure) traces.push(...this.cached("drift", `${key},${index}`, () => driftTraces(pen, failure)));
    if (view.legs.length && hasMotion(scale)) traces.push(this.trail(pen));
    if (view.legs.length) traces.push(...this.vehicle(pen, this.isDrifting() ? failure : view.legs[now]));

    const window = this.closeUp ? this.closeWindow(scale) : scale.window;
    const axes = pen.axes.map((axis) => ({
      title: { text: view.axes[axis] },
      range: [window[0][axis], window[1][axis]],
    }));
    const revision = this.closeUp ? `${key},${index}` : key;
    const layout = { uirevision: revision, legend: { ...LEGEND, uirevision: this.opened } };
    if (!pen.solid) {
      const yaxis = scale.equal ? { ...axes[1], scaleanchor: "x" } : axes[1];
      return draw(byId("space"), traces, { ...layout, xaxis: axes[0], yaxis });
    }
    const spans = scale.equal ? add(window[1], window[0], -1) : [1, 1, 1];
    const named = (values) => Object.fromEntries(values.map((value, axis) => ["xyz"[axis], value]));
    const wall = {
      showbackground: true,
      backgroundcolor: "#f5f7fa",
      gridcolor: "#dde2e8",
      zeroline: false,
      showspikes: false,
    };
    const [xaxis, yaxis, zaxis] = axes.map((axis) => ({
      ...wall,
      ...axis,
      nticks: 6,
      exponentformat: needsExponent(axis.range) ? "e" : "none",
    }));
    const aspectratio = named(scaled(unit(spans), 1.9));
    const camera = { eye: named(scaled(scale.eye, 2.3)), center: { x: 0, y: 0, z: -0.13 } };
    const scene = { xaxis, yaxis, zaxis, aspectmode: "manual", aspectratio, camera, uirevision: key };
    const buttons = [["pan3d", "tableRotation", "orbitRotation", "resetCameraLastSave3d", "toImage"]];
    // A scene is no wider than it is high, which leaves room for the legend beside it.
    const beside = { ...layout.legend, orientation: "v", xanchor: "right", yanchor: "top" };
    const legend = byId("space").clientWidth > 700 ? beside : layout.legend;
    return draw(
      byId("space"),
      traces,
      { ...layout, legend, scene, margin: { l: 0, r: 0, t: 8, b: 0 } },
      buttons,
    );
  }

  /** The part of the plan that has been flown by now. */
  trail(pen) {
    const until = Math.min(this.time, this.failure?.time ?? Infinity);
    const curves = this.view.legs
      .filter((leg) => leg.times[0] <= until)
      .map(({ times, points }) => [
        ...points.filter((_, n) => times[n] < until),
        atTime(times, points, until),
      ]);
    return pen.curves("flown", curves, colors.nominal, 2.4, { hoverinfo: "skip" });
  }

  /** Where the flight is at the clock's time, on a leg or a drift. */
  vehicle(pen, curve) {
    const color = curve === this.failure ? colors.drift : colors.nominal;
    const point = atTime(curve.times, curve.points, this.time);
    const mark = pen.marks("now", [point], { color, size: 11, line: { color: "white", width: 1.5 } });
    if (!curve.covariances) return [mark];
    const item = [point, atTime(curve.times, curve.covariances, this.time), curve.sigmas];
    return [{ ...pen.ellipsoids("now", [item], color, 0.35), showlegend: false, legendgroup: "now" }, mark];
  }

  async drawMargins() {
    const { view, failure } = this;
    const layout = (x, y) => ({
      xaxis: { title: { text: inert(withUnit(x, view.timeUnit)) } },
      yaxis: { title: { text: inert(withUnit(y, view.unit)) } },
      showlegend: false,
    });
    const cursor = (x, y) => ({ x: [x], y: [y], mode: "markers", marker: { color: colors.drift, size: 11 } });
    const [now] = atTime(
      failure.times,
      failure.margins.map((one) => [one]),
      this.time,
    );
    const along = { x: failure.times, y: failure.margins, mode: "lines", line: { color: colors.drift } };
    const traces = this.isDrifting() ? [along, cursor(this.time, now)] : [along];
    await drawMargins(byId("along-drift"), traces, layout("time", "margin of this drift"), failure.size);
    await this.cached("margins", `${this.opened},${view.failures.indexOf(failure)}`, async () => {
      const legs = view.legs.map((_, leg) => view.failures.filter((one) => one.leg === leg));
      const curves = legs.map((own) => ({
        x: own.map((one) => one.time),
        y: own.map((one) => one.margin),
        mode: "lines+markers",
        line: { color: colors.nominal, width: 1.5 },
        marker: { size: 4 },
      }));
      const near = Math.min(...view.failures.map((one) => one.size ?? Infinity));
      const chart = byId("by-failure");
      await drawMargins(
        chart,
        [...curves, cursor(failure.time, failure.margin)],
        layout("control lost at", "least margin"),
        near,
      );
      chart.removeAllListeners("plotly_click");
      chart.on("plotly_click", ({ points: [{ curveNumber, pointNumber }] }) => {
        if (legs[curveNumber]) this.fail(view.failures.indexOf(legs[curveNumber][pointNumber]));
      });
    });
  }
}
