// Moving an event's edges, and adding an event: by mouse, by nudge, or typed in.
const GRIP = 6; // pixels on each side of a line that take hold of it
const NUDGE = 3; // pixels
const EDGES = ["start", "end", "low", "high"];
const isBand = (name) => name === "low" || name === "high";

const edges = () => ({ ...plot.view.pick, low: plot.view.band?.[0] ?? null, high: plot.view.band?.[1] ?? null });

function edgeText(name, value) {
  if (value === null) return "";
  if (isBand(name)) return String(Number(value.toFixed(3)));
  return plot.view.zero === null ? value.toFixed(6).replace(/0{1,3}$/, "") : plot.timeText(value);
}

function drawEdges() {
  for (const name of EDGES) {
    const field = byId(`edge-${name}`);
    showSaved(field, plot.view ? edgeText(name, edges()[name]) : "");
    field.readOnly = !plot.view; // not disabled, which would hand its keys to the page
    for (const button of field.parentNode.querySelectorAll("button")) button.disabled = !plot.view;
  }
}

/** Return what a step must say to put one edge at `value`, and no other. A band that loses an edge is taken away. */
function withEdge(name, value) {
  if (!plot.view) throw new Refusal("Not done: the recording is not shown.");
  const { start, end, low, high } = { ...edges(), [name]: value };
  if (!isBand(name)) return { start, end };
  return { band: value === null ? [0, 0] : [low ?? 0, high ?? fixed.rate / 2] };
}

/** `value` is a function, since a nudge counts from where the one before it ended. */
async function moveEdge(name, value) {
  const [bottom_hz, top_hz] = plot.view.range;
  viewed.range ??= { bottom_hz, top_hz }; // which would otherwise follow the band, and move under the pointer
  const taken = await step("move", () => withEdge(name, value()));
  if (!drag) plot.draft = null;
  plot.draw();
  drawEdges();
  return taken;
}

/** Keep a time within the recording, since the pointer can leave the picture. */
const recorded = (time) => Math.min(Math.max(time, plot.view.limits[0] ?? -Infinity), plot.view.limits[1] ?? Infinity);

/** Return the time and the frequency at a pixel, rounded to what pixels can tell apart. */
function timeAt(x) {
  const digits = Math.ceil(-Math.log10((plot.end - plot.start) / plot.columns));
  return recorded(Number(plot.time(x).toFixed(Math.min(Math.max(digits, 0), 6))));
}
const hertzAt = (y) => Math.min(Number(brief(plot.hertz(y))), fixed.rate / 2);

function nudge(name, sign) {
  moveEdge(name, () => {
    if (!plot.view) return null;
    const now = edges()[name];
    if (isBand(name)) return now === null ? Number(plot.view.filter[Number(name === "high")].toFixed(3)) : hertzAt(plot.y(now) - sign * NUDGE);
    const size = Math.max(roundTicks(plot.start, plot.end, plot.columns / NUDGE).size, 1 / fixed.rate);
    return now === null ? timeAt(plot.bar(edges())[1]) : recorded(now + sign * size);
  });
}

/** Return a typed edge: null for none, and NaN if it is not understood. 16,000 Hz could be 16 or 16000. */
function parseEdge(name, text) {
  if (!text) return name === "start" ? NaN : null;
  if (isBand(name) && /^[1-9]\d?\d?,\d{3}$/.test(text)) return NaN;
  text = text.replace(",", ".");
  if (isBand(name) || plot.view.zero === null) return /^-?(\d+\.?\d*|\.\d+)(e-?\d\d?)?$/.test(text) ? Number(text) : NaN;
  const [, hours, minutes, seconds] = /^([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d*)?)$/.exec(text) ?? [];
  const near = plot.view.zero + edges().start;
  const ofDay = 3600 * hours + 60 * minutes + Number(seconds);
  return ofDay + 86400 * Math.round((near - ofDay) / 86400) - plot.view.zero;
}

function typedEdge(name) {
  const field = byId(`edge-${name}`);
  if (!plot.view || field.value === field.defaultValue) return;
  const text = field.value.trim();
  const value = parseEdge(name, text);
  if (!Number.isNaN(value)) return moveEdge(name, () => value);
  tell(`"${text}" is not understood. Write it like ${field.defaultValue || edgeText(name, isBand(name) ? fixed.rate / 4 : edges().start)}.`, "bad");
  drawEdges();
}

/** Return the edge of the shown event that lies under the pointer. */
function edgeAt(x, y) {
  const { start, end, low, high } = edges();
  const [left, right] = plot.bar({ start, end });
  const distances = { start: Math.abs(x - left), end: end === null && y > Plot.RIBBON ? Infinity : Math.abs(x - right) };
  if (high !== null && left < x && x < right) Object.assign(distances, { low: Math.abs(y - plot.y(low)), high: Math.abs(y - plot.y(high)) });
  return Object.keys(distances).sort((a, b) => distances[a] - distances[b]).find((name) => distances[name] <= GRIP);
}

const neighborAt = (x, y) => y < Plot.RIBBON && plot.view.neighbors.findLast((other) => plot.bar(other)[0] - 2 <= x && x <= plot.bar(other)[1]);
const adding = () => byId("missed").ariaPressed === "true";
const edgeValue = (name, x, y) => (isBand(name) ? hertzAt(y) : timeAt(x));

function armAdding(armed) {
  byId("missed").ariaPressed = armed;
  plot.canvas.style.cursor = armed ? "crosshair" : "";
}

/** Return the event that a drag marks out. Within the spectrogram that has a band, if events here have one. */
function markedOut(drag, x, y) {
  const [start, end] = [drag.x, x].map(timeAt).sort((a, b) => a - b);
  const boxed = (plot.view.band || fixed.rate > 500) && Math.min(drag.y, y) > plot.divide && Math.abs(y - drag.y) > GRIP;
  const band = boxed ? [drag.y, y].map(hertzAt).sort((a, b) => a - b) : plot.view.band;
  return { start, end, band };
}

async function addEvent(span) {
  armAdding(false);
  const zoomed = viewed;
  if (await step("add", span)) {
    viewed = { ...zoomed, index: viewed.index };
    await loadView();
  }
  plot.draft = null;
  plot.draw();
}

function hover(x, y) {
  const [edge, other] = [edgeAt(x, y), neighborAt(x, y)];
  const resize = edge && (isBand(edge) ? "ns-resize" : "ew-resize");
  plot.canvas.style.cursor = adding() ? "crosshair" : resize || (other ? "pointer" : "grab");
  plot.canvas.title = other ? `Open event ${other.id}` : "";
}

function click(x, y) {
  const name = plot.names[Math.floor((y - Plot.RIBBON) / plot.rowHeight)];
  if (neighborAt(x, y)) show(neighborAt(x, y).index);
  else if (name !== undefined) loadView((viewed.main = name));
}

let drag = null;
plot.canvas.addEventListener("pointerdown", ({ offsetX: x, offsetY: y, shiftKey, button, pointerId }) => {
  if (!plot.view || button || leaving) return;
  document.activeElement.blur();
  const fresh = adding() || shiftKey;
  drag = { x, y, fresh, edge: !fresh && edgeAt(x, y), start: plot.start, end: plot.end, of: viewed };
  plot.canvas.setPointerCapture(pointerId);
});
plot.canvas.addEventListener("pointermove", ({ offsetX: x, offsetY: y }) => {
  if (!plot.view) return;
  byId("readout").textContent = plot.timeText(plot.time(x)) + (y > plot.divide ? ` · ${brief(plot.hertz(y))} Hz` : "");
  if (drag?.of !== viewed) return hover(x, y);
  if (!(drag.moved ||= Math.hypot(x - drag.x, y - drag.y) > 2)) return;
  if (drag.fresh) plot.draft = { ...markedOut(drag, x, y), fresh: true };
  else if (drag.edge) plot.draft = withEdge(drag.edge, edgeValue(drag.edge, x, y));
  else {
    const shift = ((drag.x - x) / plot.columns) * (drag.end - drag.start);
    return moveTo(drag.start + shift, drag.end + shift);
  }
  plot.draw();
});
plot.canvas.addEventListener("pointerup", ({ offsetX: x, offsetY: y }) => {
  const ended = drag;
  drag = null;
  if (ended?.of !== viewed || !plot.view) plot.draft = null;
  else if (!ended.moved) click(x, y);
  else if (ended.fresh) addEvent(markedOut(ended, x, y));
  else if (ended.edge) {
    const value = edgeValue(ended.edge, x, y); // now, since the view may have moved by the step's turn
    moveEdge(ended.edge, () => value);
  }
});
plot.canvas.addEventListener("pointercancel", () => ((drag = plot.draft = null), plot.draw()));
plot.canvas.addEventListener("pointerleave", () => (byId("readout").textContent = ""));

for (const button of document.querySelectorAll("[data-nudge]")) {
  const [name, sign] = button.dataset.nudge.split(" ");
  button.addEventListener("click", () => nudge(name, Number(sign)));
}
for (const name of EDGES) byId(`edge-${name}`).addEventListener("change", () => typedEdge(name));
on({
  missed() {
    if (leaving) return;
    armAdding(!adding());
    tell(adding() ? "Drag across the event that was missed." : "", "good");
  },
});
