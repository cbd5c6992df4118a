// Which event is shown, its address, and the parts of the page that describe it.
const queues = [...document.querySelectorAll("[data-queue]")];
const trail = { previous: [], next: [] }; // the events seen in a queue, to step back through and on again
const addressOf = (id) => `#${new URLSearchParams({ event: id })}`;
let drawn; // the index of the event on the screen

/** Take a step that leads to another event, and remember the one that is left. */
async function advance(action, more) {
  const left = state?.event?.index;
  const taken = await step(action, more);
  if (taken && left !== undefined && left !== state.event?.index) {
    trail.previous = state.queue === "table" ? [] : [...trail.previous, left];
    trail.next = [];
  }
  return taken;
}

const show = (event, queue = state.queue) => advance("show", { event, queue });
const undoLast = () => step("undo", () => ({ undoes: state.undo?.undoes }));
const undoButton = ({ undoes, what }, text) => element("button", { class: "undo", title: `Undo ${what}`, "aria-label": `Undo ${what}`, click: () => step("undo", { undoes }) }, text);

/** Go along the trail of events seen, and beyond its ends along the table. */
async function walk(way, back) {
  if (leaving || !state) return;
  const [left, seen] = [state.event?.index, trail[way].pop()];
  if (seen === undefined && left === undefined) return;
  const taken = await (seen === undefined ? step(way) : step("show", { event: seen }));
  if (taken && state.queue !== "table" && left !== undefined && left !== state.event?.index) trail[back].push(left);
}

function openQueue(queue) {
  if (leaving || (queue === "similar" && !state?.event)) return;
  like = queue === "similar" ? state.event.index : null;
  advance("show", { queue, event: null });
}

function nextQueue() {
  const names = queues.map((button) => button.dataset.queue).filter((name) => name !== "similar");
  openQueue(names[(names.indexOf(state?.queue) + 1) % names.length]);
}

async function openAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  const from = address.get("in");
  const queue = state?.queue ?? (kept(sessionStorage, "queue") === "similar" ? undefined : kept(sessionStorage, "queue"));
  await turn;
  const taken = await step("show", { id: address.get("event"), event: null, queue });
  if (taken && from && !fixed.source.startsWith(from) && !from.startsWith(fixed.source)) {
    tell(`The link came from ${from}, but this is a review of ${fixed.source}. Check that it is the same event.`);
  }
}

function drawProgress() {
  const link = (name) => state[name] > 0 && element("button", { class: "link", "data-id": name, click: () => listOnly({ state: name }) }, `${count(state[name])} ${name}`);
  const parts = [`${count(state.total)} events`, ...["reviewed", "unlabelled", "rejected", "unreadable"].map(link)].filter(Boolean);
  patch(byId("progress"), parts.flatMap((part) => [" · ", part]).slice(1));
  for (const button of queues) {
    button.ariaPressed = button.dataset.queue === state.queue;
    const counter = button.querySelector("span");
    if (button.dataset.queue === "audit") patch(counter, [`${count(state.audited)} done`]);
    else if (counter && button.dataset.queue in state.waiting) patch(counter, [count(state.waiting[button.dataset.queue])]);
  }
}

function drawEvent(event) {
  const whose = event?.reviewed ? "reviewed as " : event?.labels.length ? "in the catalogue as " : "";
  const verdict = event?.rejected ? [element("b", { class: "bad" }, "rejected")] : event ? [element("span", { class: "muted" }, whose), ...classChips(event.labels)] : [];
  byId("name").textContent = event ? `Event ${event.id}` : "Nothing left in this queue";
  byId("time").textContent = event?.time ?? "";
  byId("label").replaceChildren(...verdict);
  byId("about").hidden = !event;
  byId("delete").hidden = !event?.addition;
  byId("facts").replaceChildren(...(event?.facts ?? []).map(([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value))));
  const family = event?.family;
  Object.assign(byId("family"), { hidden: !family, textContent: family ? `Its family (${count(family.size)})` : "", title: "Select them all, then choose a class" });
}

const pictures = new Map();

/** The pictures follow one by one, so that they never hold up the event itself. */
async function drawSimilar() {
  const { event } = state;
  const similar = event?.similar ?? [];
  const figures = similar.map((other) =>
    element(
      "figure",
      { "data-id": other.index, title: "Open this event", click: () => show(other.index) },
      element("figcaption", {}, ...classChips([other.rejected ? "rejected" : other.label]), ` · cosine ${other.similarity.toFixed(2)}`, element("br"), `Event ${other.id}`),
      pictures.has(other.index) && pictureOf(pictures.get(other.index)),
    ),
  );
  patch(byId("similar"), figures.length ? figures : [element("p", { class: "muted" }, "None to show.")]);
  const wanted = similar.find(({ index }) => !pictures.has(index));
  if (!wanted || byId("kin").hidden) return;
  const answer = await ask(`picture/${wanted.index}`).catch(() => null); // the next step will say what is wrong
  if (answer) pictures.set(wanted.index, answer.picture);
  if (answer && state.event === event) drawSimilar();
}

function drawRecent() {
  byId("history").hidden = !state.recent.length;
  const lines = state.recent.map((decision) => {
    const { index, id, labels, done, count: n } = decision;
    const what = element("span", { class: done ? "muted" : "" }, ...(done ? [done] : classChips(labels)));
    const open = element("button", { title: "Open this event", click: () => show(index) }, id + (n > 1 ? ` and ${count(n - 1)} more` : ""), what);
    return element("div", { "data-id": decision.undoes }, open, undoButton(decision, "↶"));
  });
  patch(byId("recent"), lines);
}

async function draw() {
  const { event } = state;
  const viewing = viewEvent();
  const moved = event?.index !== drawn;
  const named = new URLSearchParams(location.hash.slice(1)).get("event");
  history[named === null || named === event?.id ? "replaceState" : "pushState"](null, "", location.pathname + (event ? addressOf(event.id) : ""));
  if (!kept(sessionStorage, "queue") && state.queue === "table") openPanel("listing");
  keep(sessionStorage, "queue", state.queue);
  if (moved) leaveEvent();
  drawProgress();
  drawEvent(event);
  drawNote(event, moved);
  drawClasses();
  drawRecent();
  for (const id of ["skip", "listen", "missed"]) byId(id).disabled = !event;
  for (const id of ["undo", "manager-undo"]) Object.assign(byId(id), { disabled: !state.undo, title: state.undo ? `Undo ${state.undo.what}` : "" });
  drawn = event?.index;
  await viewing;
  drawSimilar();
  followInTable(moved);
}

/** Nothing that was begun on one event may end on the next. */
function leaveEvent() {
  armAdding(false);
  for (const name of EDGES) showSaved(byId(`edge-${name}`), "", true);
  if (!selection.has(state.event?.index)) select([]);
  note.readOnly = false;
}

for (const button of queues) button.addEventListener("click", () => openQueue(button.dataset.queue));
on({
  skip: () => advance("skip"),
  undo: undoLast,
  "manager-undo": undoLast,
  delete: () => step("undo", { undoes: state.event.addition }),
  previous: () => walk("previous", "next"),
  next: () => walk("next", "previous"),
  "next-queue": nextQueue,
  export: () => step("export"),
  help: () => byId("keys").showModal(),
  notice: () => tell(""),
});
addEventListener("hashchange", openAddress);
busyWith(openAddress);
