// The look that all charts share, and the axis of a margin.

const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1b2430" };
const AXIS = { gridcolor: "#e8ebef", zeroline: false, automargin: true };
const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: 0, font: { size: 11 } };
const BUTTONS = [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]];

/** Plotly reads tags in its labels. */
const inert = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;\u200b").replaceAll(">", "&gt;");
const withUnit = (name, unit) => (unit ? `${name} (${unit})` : name);

function number(value, digits = 3) {
  if (Math.abs(value) >= 10 ** digits && Math.abs(value) < 1e7) return value.toFixed(0);
  const rounded = Number(value.toPrecision(Math.min(digits, 17)));
  return rounded && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

/** Not for ordinary sizes, nor for times since an epoch, whose ticks differ only in their last digits. */
function needsExponent(values) {
  const [low, high] = extremes(values);
  const size = Math.max(-low, high);
  return size < 1e-3 || (size > 1e6 && (size < 1000 * (high - low) || size > 1e15));
}

function extremes(values) {
  const finite = values.filter(Number.isFinite);
  return [Math.min, Math.max].map((pick) => finite.reduce((a, b) => pick(a, b), finite[0]));
}

function draw(element, traces, layout, buttons = BUTTONS) {
  const listed = new Set();
  const once = traces.map((trace) => {
    if (trace.showlegend === false) return trace;
    const group = trace.legendgroup ?? trace.name;
    return { ...trace, legendgroup: group, showlegend: !listed.has(group) && Boolean(listed.add(group)) };
  });
  const axis = (name, own = {}) => ({
    ...AXIS,
    exponentformat: needsExponent(own.range ?? traces.flatMap((trace) => trace[name])) ? "e" : "none",
    ...own,
    title: { standoff: 6, ...own.title },
  });
  const whole = {
    font: FONT,
    margin: { l: 60, r: 12, t: 24, b: 40 },
    legend: LEGEND,
    showlegend: true,
    ...layout,
  };
  if (!layout.scene) Object.assign(whole, { xaxis: axis("x", layout.xaxis), yaxis: axis("y", layout.yaxis) });
  const settings = { responsive: true, displaylogo: false, modeBarButtons: buttons };
  return Plotly.react(element, once, { ...whole, hoverlabel: { namelength: -1 } }, settings);
}

/** Linear through zero, where the violation begins, and logarithmic far beyond `near`. */
function marginScale(low, high, near) {
  if (!(near > 0 && Math.max(high, -low) > 30 * near)) return { map: (value) => value, axis: {} };
  const linear = 10 ** Math.floor(Math.log10(Math.max(near, 1e-5 * high, -1e-5 * low)));
  const map = (value) => Math.asinh(value / linear);
  const decades = Array.from({ length: 7 }, (_, power) => linear * 10 ** power);
  const ticks = [...scaled(decades, -1), 0, ...decades];
  return { map, axis: { tickvals: ticks.map(map), ticktext: ticks.map((tick) => number(tick)) } };
}

/** Violations are shaded, and a trace with a `note` is pointed out. */
function drawMargins(element, traces, layout, near) {
  const [low, high] = extremes([0, ...traces.flatMap((trace) => trace.y)]);
  const { map, axis } = marginScale(low, high, near);
  const room = 0.1 * (map(high) - map(low) || 1);
  const range = [map(low) - room, map(high) + room];
  const shade = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: 0, y1: range[0], layer: "below" };
  const mapped = traces.map(({ note, ...trace }) => ({
    ...trace,
    y: trace.y.map(map),
    customdata: trace.y,
    hovertemplate: "%{x}: %{customdata:.4g}<extra></extra>",
  }));
  const notes = traces.filter((trace) => trace.note);
  return draw(element, mapped, {
    ...layout,
    yaxis: { ...layout.yaxis, ...axis, range },
    shapes: [...(layout.shapes ?? []), { ...shade, fillcolor: `${colors.avoid}30`, line: { width: 0 } }],
    annotations: notes.map(({ note }) => ({
      text: `◆ ${note}`,
      xref: "paper",
      yref: "paper",
      x: 0,
      y: 1,
      yanchor: "bottom",
      showarrow: false,
    })),
  });
}
