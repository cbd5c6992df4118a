// Moving an event's edges, and adding an event: by mouse, by nudge, or typed in.
const GRIP = 6; // pixels on each side of a line that take hold of it
const NUDGE = 3; // pixels

const edges = () => ({ ...plot.view.pick, low: plot.view.band?.[0] ?? null, high: plot.view.band?.[1] ?? null });

function drawEdges() {
  const now = plot.view ? edges() : {};
  for (const name of ["start", "end", "low", "high"]) {
    const value = now[name] ?? null;
    const text = value === null ? "" : ["low", "high"].includes(name) ? brief(value) : plot.timeText(value);
    const field = byId(`edge-${name}`);
    if (field !== document.activeElement) field.value = text;
    for (const control of field.parentNode.children) control.disabled = !plot.view;
  }
}

/** Return what a step must say to put one edge at `value`. A band that loses an edge is taken away. */
function withEdge(name, value) {
  const { start, end, low, high } = { ...edges(), [name]: value };
  if (name === "start" || name === "end") return { start, end };
  return { band: value === null ? [0, 0] : [low ?? 0, high ?? fixed.rate / 2].map((hertz) => Number(brief(hertz))) };
}

/** `value` is a function, since a nudge counts from where the one before it ended. */
async function moveEdge(name, value) {
  const [bottom_hz, top_hz] = plot.view.range;
  viewed.range ??= { bottom_hz, top_hz }; // which would otherwise follow the band, and move under the pointer
  await step("move", () => withEdge(name, value()));
  plot.draft = null;
  plot.draw();
  drawEdges();
}

/** Round a time to what the pixels can tell apart. */
function roundTime(time) {
  const digits = Math.ceil(-Math.log10((plot.end - plot.start) / plot.columns));
  return Number(time.toFixed(Math.min(Math.max(digits, 0), 6)));
}

function nudge(name, sign) {
  moveEdge(name, () => {
    const now = edges()[name];
    if (name === "low" || name === "high") return now === null ? plot.view.filter[Number(name === "high")] : plot.hertz(plot.y(now) - sign * NUDGE);
    const size = Math.max(roundTicks(plot.start, plot.end, plot.columns / NUDGE).size, 1 / fixed.rate);
    return now === null ? roundTime(plot.time(plot.bar(edges())[1])) : now + sign * size;
  });
}

function typedEdge(name) {
  const text = byId(`edge-${name}`).value.trim().replace(",", ".");
  let value = text ? Number(text) : null;
  if (text && plot.view.zero !== null && (name === "start" || name === "end")) {
    const [, hours, minutes, seconds] = /^(\d\d?):(\d\d):(\d\d(?:\.\d*)?)$/.exec(text) ?? [];
    const near = plot.view.zero + edges().start;
    const ofDay = 3600 * hours + 60 * minutes + Number(seconds);
    value = ofDay + 86400 * Math.round((near - ofDay) / 86400) - plot.view.zero;
  }
  if (!Number.isNaN(value) && (value !== null || name !== "start")) return moveEdge(name, () => value);
  tell(`"${text}" is not understood. Write it as it was shown.`, "bad");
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
const edgeValue = (name, x, y) => (name === "low" || name === "high" ? plot.hertz(y) : roundTime(plot.time(x)));

/** Return the event that a drag marks out. Within the spectrogram that has a band, if events here have one. */
function markedOut(drag, x, y) {
  const [start, end] = [drag.x, x].map((at) => roundTime(plot.time(at))).sort((a, b) => a - b);
  const boxed = (plot.view.band || fixed.rate > 500) && Math.min(drag.y, y) > plot.divide && Math.abs(y - drag.y) > GRIP;
  const band = boxed ? [drag.y, y].map((at) => Number(brief(plot.hertz(at)))).sort((a, b) => a - b) : plot.view.band;
  return { start, end, band };
}

async function addEvent(span) {
  byId("missed").ariaPressed = false;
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
  const resize = edge && (edge === "low" || edge === "high" ? "ns-resize" : "ew-resize");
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
  if (!drag) return hover(x, y);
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
  else if (ended.edge) moveEdge(ended.edge, () => edgeValue(ended.edge, x, y));
});
plot.canvas.addEventListener("pointercancel", () => ((drag = plot.draft = null), plot.draw()));
plot.canvas.addEventListener("pointerleave", () => (byId("readout").textContent = ""));

for (const button of document.querySelectorAll("[data-nudge]")) {
  const [name, sign] = button.dataset.nudge.split(" ");
  button.addEventListener("click", () => nudge(name, Number(sign)));
}
for (const name of ["start", "end", "low", "high"]) byId(`edge-${name}`).addEventListener("change", () => typedEdge(name));
byId("note").addEventListener("change", ({ target }) => step("note", { note: target.value }));
on({
  missed() {
    byId("missed").ariaPressed = !adding();
    plot.canvas.style.cursor = adding() ? "crosshair" : "";
    tell(adding() ? "Drag across the event that was missed." : "", "good");
  },
});
