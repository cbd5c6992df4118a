const data = JSON.parse(byId("data").textContent);
const axes = [...data.views.flatMap((view) => view.axes), ...data.columns.filter((column) => column.kind !== "text")];
const plot = new Scatter(byId("map"), data.anomalies);
const hidden = new Set();
let legend = []; // [{name, color}] for text, or {low, high} for numbers

const colorColumn = () => data.columns[byId("color").value];

const MENUS = ["color", "x", "y"];
const earlier = history.state; // where the reader was before following a link
const remember = () => history.replaceState({ menus: MENUS.map((id) => byId(id).selectedOptions[0].text), event: data.ids[plot.selected] }, "");

function valueText(column, value) {
  if (column.kind === "text") return column.levels[value];
  if (value === null) return "";
  if (column.kind === "time") return isoTime(value).replace(" 00:00:00", "");
  return String(Number.isInteger(value) ? value : Number(value.toPrecision(6)));
}

function colorByLevel(column) {
  const rest = column.colors.length; // the levels from here on share one grey entry
  const entry = column.values.map((level) => Math.min(level, rest));
  const counts = [];
  for (const level of entry) counts[level] = (counts[level] ?? 0) + 1;
  const blank = column.name === "label" ? "unlabelled" : "none";
  const restName = column.levels.length > rest + 1 ? "others" : column.levels[rest] || blank;
  legend = counts.map((count, i) => ({ name: i < rest ? column.levels[i] : restName, color: column.colors[i] ?? data.grey, count }));
  plot.colors = entry.map((level) => (hidden.has(level) ? null : legend[level].color));
  return legend.map(({ name, color, count }, level) => {
    const click = () => recolor(hidden.delete(level) || hidden.add(level));
    const total = element("span", { class: "muted" }, ` ${count.toLocaleString("en")}`);
    return element("button", { "aria-pressed": !hidden.has(level), title: "Show or hide", click }, chip(name, color), total);
  });
}

function colorByValue(column) {
  // The ramp spans the middle 96%, so that a few extreme values do not wash out the rest.
  const sorted = Float64Array.from(column.values.filter((value) => value !== null)).sort();
  let [low, high] = [0.02, 0.98].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  if (low === high) [low, high] = [sorted[0], sorted.at(-1)];
  const shade = (value) => Math.round(Math.min(1, Math.max(0, (value - low) / (high - low || 1))) * (data.ramp.length - 1));
  plot.colors = column.values.map((value) => (value === null ? data.grey : data.ramp[shade(value)]));
  legend = { low: (low > sorted[0] ? "≤ " : "") + valueText(column, low), high: (high < sorted.at(-1) ? "≥ " : "") + valueText(column, high) };
  return [legend.low, element("span", { class: "ramp", style: `background: linear-gradient(90deg, ${data.ramp})` }), legend.high];
}

function recolor() {
  const column = colorColumn();
  patch(byId("legend"), (column.kind === "text" ? colorByLevel : colorByValue)(column));
  plot.draw();
}

function picture(i) {
  if (i in data.pictures) return pictureOf(data.pictures[i]);
  return element("p", { class: "muted" }, "No picture. A higher map.pictures would include one.");
}

function cell(column, i) {
  const text = valueText(column, column.values[i]);
  const color = column.colors?.[column.values[i]];
  return color && ["label", "cluster"].includes(column.name) ? chip(text, color) : text;
}

function select(i) {
  Object.assign(plot, { selected: i, linked: data.neighbors[i] });
  plot.draw();
  byId("name").textContent = `Event ${data.ids[i]}`;
  const address = new URLSearchParams(byId("review").hash.slice(1));
  address.set("event", data.ids[i]);
  byId("review").hash = address;
  byId("picture").replaceChildren(picture(i));
  const facts = [...data.columns.map((column) => [column.name, cell(column, i)]), ["file", data.paths[i]]];
  byId("facts").replaceChildren(
    ...facts.filter(([, value]) => value).map(([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value))),
  );
  byId("similar").replaceChildren(
    ...data.neighbors[i].map((j) =>
      element("figure", { "data-event": j, tabindex: 0 }, picture(j), element("figcaption", {}, cell(data.columns[0], j), ` · ${data.ids[j]}`)),
    ),
  );
}

function savePicture() {
  const canvas = element("canvas");
  const width = plot.canvas.clientWidth;
  const pen = plot.paint(canvas, 3, 24 * Math.ceil(byId("legend").clientHeight / 26) + 8);
  let [x, y] = [Scatter.MARGIN.left, 16];
  const put = (text, color, size) => {
    const needed = size + pen.measureText(text).width + 18;
    if (x + needed > width) [x, y] = [Scatter.MARGIN.left, y + 20];
    pen.fillStyle = color;
    pen.fillRect(x, y - 5, size, 10);
    Object.assign(pen, { fillStyle: "#1c2530", textBaseline: "middle" });
    pen.fillText(text, x + size + 5, y);
    x += needed;
  };
  if (Array.isArray(legend)) {
    legend.forEach(({ name, color }, level) => hidden.has(level) || put(name, color, 10));
  } else {
    put(`${colorColumn().name}:  ${legend.low}`, "#fff", 0);
    const ramp = pen.createLinearGradient(x, 0, x + 200, 0);
    data.ramp.forEach((color, i) => ramp.addColorStop(i / (data.ramp.length - 1), color));
    put(legend.high, ramp, 200);
  }
  element("a", { href: canvas.toDataURL(), download: "map.png" }).click();
}

function listenToPointer(canvas, tip) {
  const at = (event) => [event.offsetX, event.offsetY];
  let drag = null;
  canvas.addEventListener("pointerdown", (event) => {
    drag = { last: at(event), travelled: 0 };
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", (event) => {
    const i = drag ? null : plot.nearest(at(event));
    tip.hidden = i === null;
    if (drag) {
      const shift = at(event).map((pixel, axis) => pixel - drag.last[axis]);
      drag = { last: at(event), travelled: drag.travelled + Math.hypot(...shift) };
      if (drag.travelled > 4) plot.move(shift);
    } else if (i !== null) {
      tip.textContent = [data.ids[i], valueText(colorColumn(), colorColumn().values[i])].filter(Boolean).join(" · ");
      tip.style.left = `${Math.min(event.offsetX + 12, canvas.clientWidth - tip.clientWidth)}px`;
      tip.style.top = `${event.offsetY - 28}px`;
    }
  });
  canvas.addEventListener("pointerup", (event) => {
    const i = drag?.travelled <= 4 ? plot.nearest(at(event)) : null;
    if (i !== null) select(i);
    drag = null;
  });
  canvas.addEventListener("pointercancel", () => (drag = null));
  canvas.addEventListener("pointerleave", () => (tip.hidden = true));
  canvas.addEventListener("dblclick", (event) => plot.move([0, 0], event.shiftKey ? 0.5 : 2, at(event)));
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // a plain wheel scrolls the page
    event.preventDefault();
    plot.move([0, 0], Math.exp(-Math.max(-30, Math.min(30, event.deltaY)) / 100), at(event));
  });
}

function follow(event) {
  const target = event.target.closest("[data-event], [data-column]");
  if (!target) return;
  if (target.dataset.event) select(Number(target.dataset.event));
  else {
    byId("color").value = data.columns.findIndex((column) => column.name === target.dataset.column);
    recolor(hidden.clear());
  }
  scrollTo({ top: 0, behavior: "smooth" });
}

function find({ target }) {
  const text = target.value.trim();
  if (!text) return;
  let i = data.ids.indexOf(text);
  if (i < 0) i = data.ids.findIndex((id, j) => id.includes(text) || data.paths[j].includes(text));
  target.classList.toggle("bad", i < 0);
  if (i >= 0) select(i);
}

function setAxes() {
  const [x, y] = [axes[byId("x").value], axes[byId("y").value]];
  plot.setAxes(x, y);
  data.views.forEach((view, i) => (byId("views").children[i].ariaPressed = view.axes.includes(x) && view.axes.includes(y)));
}

function openView(view) {
  [byId("x").value, byId("y").value] = view.axes.map((axis) => axes.indexOf(axis));
  setAxes();
}

for (const [id, columns] of [["color", data.columns], ["x", axes], ["y", axes]]) {
  byId(id).append(...columns.map((column, i) => new Option(column.name, i)));
  byId(id).addEventListener("change", id === "color" ? () => recolor(hidden.clear()) : setAxes);
}
byId("views").append(...data.views.map((view) => element("button", { click: () => openView(view) }, view.name)));
byId("reset").addEventListener("click", () => plot.fit());
byId("save").addEventListener("click", savePicture);
byId("find").addEventListener("input", find);
document.addEventListener("click", follow);
document.addEventListener("keydown", (event) => event.key === "Enter" && follow(event));
listenToPointer(byId("map"), byId("tip"));
for (const holder of document.querySelectorAll(".gallery .picture")) holder.append(picture(holder.parentNode.dataset.event));
for (const type of ["change", "click", "keyup"]) addEventListener(type, remember);
openView(data.views[0]);
earlier?.menus.forEach((name, k) => ([...byId(MENUS[k]).options].find(({ text }) => text === name) ?? {}).selected = true);
setAxes();
recolor();
select(data.ids.includes(earlier?.event) ? data.ids.indexOf(earlier.event) : Number(document.querySelector("#clusters [data-event]").dataset.event));
