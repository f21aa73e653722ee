// Reads the page's data, and draws the main picture and then the charts.

/** The inverse of `pack` in packing.py. Arrays become nested lists. */
function unpack({ arrays, body }) {
  const flat = arrays.map(([bytes, text]) => {
    const { buffer } = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
    return Array.from(bytes === 4 ? new Float32Array(buffer) : new Float64Array(buffer));
  });
  const nested = (values, [count, ...rest]) => {
    const size = values.length / count;
    return rest.length
      ? Array.from({ length: count }, (_, n) => nested(values.slice(n * size, (n + 1) * size), rest))
      : values;
  };
  const read = (value) => {
    if (value === null || typeof value !== "object") return value;
    if (Array.isArray(value)) return value.map(read);
    if ("array" in value) return nested(flat[value.array], value.shape);
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, read(item)]));
  };
  return read(body);
}

const { colors, charts, views } = unpack(JSON.parse(byId("data").textContent));

async function start() {
  if (views.length) await new Explorer(views).open(views[0]);
  const elements = document.querySelectorAll(".chart");
  for (const [index, { traces, layout, near }] of charts.entries()) {
    await (near === null
      ? draw(elements[index], traces, layout)
      : drawMargins(elements[index], traces, layout, near));
    await new Promise((resolve) => setTimeout(resolve)); // The page answers the reader meanwhile.
  }
  document.body.dataset.drawn = "";
}

start();
