// Which event is shown, its address, and the parts of the page that describe it.
const queues = [...document.querySelectorAll("[data-queue]")];
const trail = { previous: [], next: [] }; // the events seen in a queue, to step back through and on again
const addressOf = (id) => `#${new URLSearchParams({ event: id })}`;
let drawn; // the index of the event on the screen

/** Take a step that leads to another event, and remember the one that is left. */
async function advance(action, more) {
  const left = state?.event?.index;
  if (!(await step(action, more)) || left === undefined || left === state.event?.index) return;
  trail.previous = state.queue === "table" ? [] : [...trail.previous, left];
  trail.next = [];
}

const show = (event, queue = state.queue) => advance("show", { event, queue });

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
  const queue = state?.queue ?? (sessionStorage.queue === "similar" ? undefined : sessionStorage.queue);
  await turn;
  const taken = await step("show", { id: address.get("event"), event: null, queue });
  if (taken && from && !fixed.source.startsWith(from) && !from.startsWith(fixed.source)) {
    tell(`The link came from ${from}, but this is a review of ${fixed.source}. Check that it is the same event.`);
  }
}

function drawProgress() {
  const link = (name) => state[name] > 0 && element("button", { class: "link", click: () => listOnly({ state: name }) }, `${count(state[name])} ${name}`);
  const parts = [`${count(state.total)} events`, ...["reviewed", "unlabelled", "rejected", "unreadable"].map(link)].filter(Boolean);
  byId("progress").replaceChildren(...parts.flatMap((part) => [" · ", part]).slice(1));
  for (const button of queues) {
    button.ariaPressed = button.dataset.queue === state.queue;
    if (button.dataset.queue in state.waiting) button.querySelector("span")?.replaceChildren(count(state.waiting[button.dataset.queue]));
  }
}

function drawEvent(event) {
  const whose = event?.reviewed ? "reviewed as " : event?.labels.length ? "in the catalogue as " : "";
  const verdict = event?.rejected ? [element("b", { class: "bad" }, "rejected")] : event ? [element("span", { class: "muted" }, whose), ...classChips(event.labels)] : [];
  byId("name").textContent = event ? `Event ${event.id}` : "Nothing left in this queue";
  byId("time").textContent = event?.time ?? "";
  byId("label").replaceChildren(...verdict);
  byId("about").hidden = !event;
  if (byId("note") !== document.activeElement || event?.index !== drawn) byId("note").value = event?.note ?? "";
  byId("facts").replaceChildren(...(event?.facts ?? []).map(([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value))));
  const family = event?.family;
  Object.assign(byId("family"), { hidden: !family, textContent: family ? `Its family (${count(family.size)})` : "", title: "Select them all, then choose a class" });
}

const pictures = new Map();

/** The pictures follow one by one, so that they never hold up the event itself. */
async function drawSimilar() {
  const { event } = state;
  const figures = (event?.similar ?? []).map((other) =>
    element(
      "figure",
      { title: "Open this event", click: () => show(other.index) },
      element("figcaption", {}, ...classChips([other.rejected ? "rejected" : other.label]), ` · cosine ${other.similarity.toFixed(2)}`, element("br"), `Event ${other.id}`),
    ),
  );
  byId("similar").replaceChildren(...(figures.length ? figures : [element("p", { class: "muted" }, "None to show.")]));
  for (const [k, { index, id }] of (event?.similar ?? []).entries()) {
    if (state.event !== event || byId("kin").hidden) return;
    const key = `${index} ${id}`;
    if (!pictures.has(key)) {
      const answer = await ask(`picture/${index}`).catch(() => null); // the next step will say what is wrong
      if (!answer) return;
      pictures.set(key, answer.picture);
    }
    figures[k].append(pictureOf(pictures.get(key)));
  }
}

function drawRecent() {
  byId("history").hidden = !state.recent.length;
  const lines = state.recent.map(({ index, id, labels, done, count: n }) => {
    const what = element("span", { class: done ? "muted" : "" }, ...(done ? [done] : classChips(labels)));
    return element("button", { title: "Open this event", click: () => show(index) }, id + (n > 1 ? ` and ${count(n - 1)} more` : ""), what);
  });
  byId("recent").replaceChildren(...lines);
}

async function draw() {
  const { event } = state;
  const viewing = viewEvent();
  const moved = event?.index !== drawn;
  const named = new URLSearchParams(location.hash.slice(1)).get("event");
  history[named === null || named === event?.id ? "replaceState" : "pushState"](null, "", location.pathname + (event ? addressOf(event.id) : ""));
  if (!sessionStorage.queue && state.queue === "table") openPanel("listing");
  sessionStorage.queue = state.queue;
  drawProgress();
  drawEvent(event);
  drawClasses();
  drawRecent();
  for (const id of ["skip", "listen", "missed"]) byId(id).disabled = !event;
  byId("undo").disabled = byId("manager-undo").disabled = !state.can_undo;
  drawn = event?.index;
  await viewing;
  drawSimilar();
  followInTable(moved);
}

for (const button of queues) button.addEventListener("click", () => openQueue(button.dataset.queue));
on({
  skip: () => advance("skip"),
  undo: () => step("undo"),
  previous: () => walk("previous", "next"),
  next: () => walk("next", "previous"),
  "next-queue": nextQueue,
  export: () => step("export"),
  help: () => byId("keys").showModal(),
  notice: () => tell(""),
});
addEventListener("hashchange", openAddress);
busyWith(openAddress);
