// What stretch of the recording is shown, and how. What the user sets holds for the following events, and the next run.
const plot = new Plot(byId("plot"));
const LOOK = ["low_hz", "high_hz", "bottom_hz", "top_hz", "window_s"];
const REMEMBERED = [...LOOK, "log", "gain", "contrast", "brightness", "speed"];
let viewed = { index: null };

/** Return the query of /view and /sound for what is set now. */
function lookQuery(more = {}) {
  const set = Object.fromEntries(LOOK.map((id) => [id, byId(id).value]).filter(([, value]) => value));
  const all = { ...viewed.range, ...set, ...viewed.window, main: viewed.main, log: byId("log").checked, columns: Math.max(plot.columns, 16), ...more };
  const pairs = Object.entries(all).filter(([, value]) => value !== "" && value !== undefined);
  return new URLSearchParams([...pairs, ...(viewed.names ?? []).map((name) => ["traces", name])]);
}

function paint() {
  plot.gain = 2 ** byId("gain").value;
  plot.tint(-byId("contrast").value, Number(byId("brightness").value));
  plot.draw();
}

function blank(text) {
  Object.assign(byId("blank"), { textContent: text ?? "", hidden: !text });
}

const loadView = latest(async () => {
  const asked = viewed;
  const before = asked.window;
  let view = null;
  let problem = "Choose another queue, or export the catalogue.";
  if (state.unreadable) problem += ` The table says why ${count(state.unreadable)} could not be read.`;
  try {
    if (asked.index !== null) view = await ask(`view/${asked.index}?${lookQuery()}`);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    problem = error.message;
  }
  if (asked !== viewed) return;
  blank(view ? view.problem : problem);
  plot.view = null;
  if (view) {
    if (view.traces.length) asked.names ??= view.traces.map((trace) => trace.name);
    if (asked.window === before) Object.assign(plot, (asked.window = { start: view.start, end: view.end }));
    plot.hold(view, asked.names ?? []);
    const chosen = [...view.filter, ...view.range, view.spectrogram?.window_s ?? 0];
    LOOK.forEach((id, k) => (byId(id).placeholder = String(Number(chosen[k].toPrecision(3)))));
  }
  paint();
  drawEdges();
});

/** Show the event of `state`. The same event as before stays zoomed as it was. */
function viewEvent() {
  const index = state.event?.index ?? null;
  if (index !== viewed.index) {
    stopSound();
    viewed = { index };
  }
  return loadView();
}

/** Move to a stretch at once, with the data at hand, and fetch what belongs there. */
function moveTo(start, end) {
  if (!plot.view) return;
  const [low, high] = [plot.view.limits[0] ?? -Infinity, plot.view.limits[1] ?? Infinity];
  const length = Math.min(Math.max(end - start, 16 / fixed.rate), fixed.longest_s, high - low);
  start = Math.min(Math.max((start + end - length) / 2, low), high - length);
  Object.assign(plot, (viewed.window = { start, end: start + length })).draw();
  loadView();
}

function zoom(factor, at) {
  const { start, end } = plot;
  const pick = plot.view?.pick.start;
  at ??= start < pick && pick < end ? pick : (start + end) / 2;
  factor = Math.min(Math.max(factor, 16 / fixed.rate / (end - start)), fixed.longest_s / (end - start));
  moveTo(at - (at - start) * factor, at + (end - at) * factor);
}

function pan(share) {
  const shift = share * (plot.end - plot.start);
  moveTo(plot.start + shift, plot.end + shift);
}

on({
  "zoom-in": () => zoom(0.5),
  "zoom-out": () => zoom(2),
  "pan-back": () => pan(-0.5),
  "pan-on": () => pan(0.5),
  fit: () => ((viewed.window = viewed.range = undefined), loadView()),
});
for (const field of REMEMBERED.map(byId)) {
  const property = field.type === "checkbox" ? "checked" : "value";
  field[property] = kept(localStorage, field.id) ?? field[property];
  field.addEventListener("change", () => field.validity.valid && keep(localStorage, field.id, field[property]));
}
for (const id of [...LOOK, "log"]) byId(id).addEventListener("change", () => ((viewed.range = undefined), loadView()));
for (const id of ["gain", "contrast", "brightness"]) byId(id).addEventListener("input", paint);
plot.canvas.addEventListener("wheel", (event) => {
  const sideways = event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY);
  if (!plot.view || !(event.ctrlKey || event.metaKey || sideways)) return; // a plain wheel scrolls the page
  event.preventDefault();
  if (sideways) pan((event.deltaX || event.deltaY) / plot.columns);
  else zoom(Math.exp(Math.max(-40, Math.min(40, event.deltaY)) / 100), plot.time(event.offsetX));
});
new ResizeObserver(() => plot.view && (plot.draw(), loadView())).observe(plot.canvas);
