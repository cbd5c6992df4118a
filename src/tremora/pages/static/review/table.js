// The table of all events. The server filters, sorts and pages it.
const filters = byId("filters");
const selection = new Set();
let selectionSeen = 0; // how many decisions there were when its first row was ticked
let tableQuery = kept(sessionStorage, "table") ?? {};
let firstRow = null; // null: the page that holds the event shown
let listed = { rows: [], count: 0, first: 0 };

const rowTime = ({ time, start }) => (time !== null ? isoTime(time).slice(0, 21) : start === null ? "" : `at ${start.toFixed(2)} s`);
const COLUMNS = {
  id: ["Id", (row) => element("a", { href: addressOf(row.id), click: (event) => event.ctrlKey || event.metaKey || event.preventDefault() }, row.id)],
  time: ["Time (UTC)", rowTime],
  duration: ["Length", (row) => (row.duration === null ? "" : `${brief(row.duration)} s`)],
  label: ["Label", (row) => element("span", {}, ...(row.labels.length ? classChips(row.labels) : []))],
  predicted: ["Predicted", (row) => row.predicted && chip(row.predicted, classColor(row.predicted))],
  score: ["Score", (row) => row.score?.toFixed(2) ?? ""],
  family: ["Family", (row) => row.family],
  state: ["State", (row) => row.state],
};

function checkbox(label, indices) {
  const change = ({ target }) => {
    const others = [...selection].filter((index) => !indices.includes(index));
    select(target.checked ? [...others, ...indices] : others, selection.size ? selectionSeen : listed.seen);
  };
  const box = element("input", { type: "checkbox", "aria-label": label, change });
  return Object.assign(box, { checked: indices.length > 0 && indices.every((index) => selection.has(index)) });
}

function drawTable() {
  const { rows, first, count: total } = listed;
  const columns = Object.entries(COLUMNS).filter(([name]) => !["predicted", "score", "family"].includes(name) || rows.some((row) => row[name] || row[name] === 0));
  const heads = columns.map(([sort, [title]]) => {
    const own = tableQuery.sort === sort;
    const click = () => setQuery({ sort, descending: own && !tableQuery.descending });
    return element("th", { "data-id": sort }, element("button", { class: "link", "data-sort": sort, click }, title, own && (tableQuery.descending ? " ▾" : " ▴")));
  });
  const page = checkbox("Select this page", rows.map((row) => row.index));
  patch(byId("rows").tHead, [element("tr", {}, element("th", {}, page), ...heads, element("th", {}, "Note"))]);
  const open = (row) => (event) => event.target.closest("td:first-child") || event.ctrlKey || event.metaKey || show(row.index, "table");
  const lines = rows.map((row) =>
    element(
      "tr",
      { "data-id": row.index, "aria-current": row.index === state.event?.index, click: open(row) },
      ...[checkbox(`Select ${row.id}`, [row.index]), ...columns.map(([, [, cell]]) => cell(row)), row.note].map((cell) => element("td", {}, cell)),
    ),
  );
  patch(byId("rows").tBodies[0], lines);
  byId("matching").textContent = total ? `${count(first + 1)}–${count(first + rows.length)} of ${count(total)}` : "No event matches.";
  byId("page-back").disabled = !first;
  byId("page-on").disabled = first + rows.length >= total;
  byId("select-all").disabled = !total;
}

const showCount = (n) => patch(document.querySelector("[data-queue=table] span"), [count(n)]);

const loadTable = latest(async () => {
  const answer = await ask("table", { query: tableQuery, first: firstRow, near: state?.event?.index });
  await released;
  listed = answer;
  showCount(listed.count);
  if (byId("listing").hidden || !state) return;
  drawTable();
  const [box, row] = [byId("rows").parentNode, firstRow === null && byId("rows").querySelector("[aria-current=true]")];
  const seen = Math.min(box.clientHeight, innerHeight - box.getBoundingClientRect().top);
  if (row) box.scrollTop = Math.min(Math.max(box.scrollTop, row.offsetTop + 2 * row.offsetHeight - seen), row.offsetTop - 2 * row.offsetHeight);
});

function turnPage(first) {
  firstRow = first;
  byId("rows").parentNode.scrollTop = 0;
  return loadTable();
}

/** Show the state's classes in the filter, and the page with its event. */
function followInTable(moved) {
  const names = state.classes.map((item) => item.name);
  if (state.event?.model) names.push("unknown");
  const option = (value) => element("option", { value, "data-id": value }, value || "Any class");
  patch(filters.label, [...new Set(["", ...names, tableQuery.label ?? ""])].map(option));
  if (filters.label.value !== (tableQuery.label ?? "")) filters.label.value = tableQuery.label;
  if (moved) firstRow = null;
  if (byId("listing").hidden && !Object.keys(tableQuery).length) showCount(state.total);
  else loadTable();
}

function setQuery(changes) {
  const entries = Object.entries({ ...tableQuery, ...changes }).filter(([, value]) => value !== "");
  keep(sessionStorage, "table", (tableQuery = Object.fromEntries(entries)));
  if (!changes.sort) select([]);
  return turnPage(0);
}

/** List the events that match these filters alone. */
function listOnly(chosen) {
  const fields = [...filters.querySelectorAll("[name]")];
  for (const field of fields) field.value = chosen[field.name] ?? "";
  setQuery(Object.fromEntries(fields.map((field) => [field.name, field.value])));
  openPanel("listing");
}

/** Keys go to a selection, so it lasts only while it is in sight: in an open table, under the same filters. */
function select(indices, seen = 0) {
  if (!selection.size && !indices.length) return;
  selection.clear();
  for (const index of indices) selection.add(index);
  selectionSeen = seen;
  byId("selection").hidden = !selection.size;
  byId("selection").firstChild.textContent = `For ${count(selection.size)} selected event${selection.size > 1 ? "s" : ""}`;
  drawTable();
  drawClasses();
}

function selectMatches() {
  const [query, { seen }] = [tableQuery, listed.seen > state.seen ? listed : state];
  const work = async () => {
    const [matches] = await Promise.all([ask("matches", query), loadTable()]);
    if (query === tableQuery && !byId("listing").hidden) select(matches, seen);
  };
  if (!leaving) inTurn(work, true);
}

function openPanel(name) {
  keep(sessionStorage, "panel", name);
  if (name !== "listing") select([]);
  for (const button of document.querySelectorAll("[data-panel]")) {
    button.ariaPressed = button.dataset.panel === name;
    byId(button.dataset.panel).hidden = button.dataset.panel !== name;
  }
  if (state) (name === "listing" ? loadTable : drawSimilar)();
}

on({
  "page-back": () => turnPage(listed.first - listed.size),
  "page-on": () => turnPage(listed.first + listed.size),
  "select-all": selectMatches,
  deselect: () => select([]),
  family: () => leaving || (listOnly({ family: state.event.family.name }), selectMatches()),
  "next-panel": () => openPanel(byId("kin").hidden ? "kin" : "listing"),
});
for (const button of document.querySelectorAll("[data-panel]")) button.addEventListener("click", () => openPanel(button.dataset.panel));
for (const field of filters.querySelectorAll("[name]")) {
  field.value = tableQuery[field.name] ?? "";
  // Half a time is none, so those wait until they are typed in whole.
  field.addEventListener(["since", "until"].includes(field.name) ? "change" : "input", () => setQuery({ [field.name]: field.value }));
}
filters.addEventListener("submit", (event) => event.preventDefault());
filters.addEventListener("reset", (event) => (event.preventDefault(), listOnly({})));
filters.text.addEventListener("keydown", async ({ key }) => {
  if (key === "Enter" && (await advance("find", { queue: "table" }))) filters.text.blur();
});
openPanel(kept(sessionStorage, "panel") ?? "kin");
