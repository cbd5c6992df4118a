// The server holds all state. The page changes only once it has answered, so what is shown is on disk.
const tab = (sessionStorage.tab ??= crypto.randomUUID());
const GREY = "#9aa3ad";
let state = null;
let like = null;
let busy = false;

function tell(text, kind = "") {
  Object.assign(byId("notice"), { textContent: text ?? "", hidden: !text, className: `notice ${kind}` });
}

async function step(action, more = {}) {
  if (busy) return; // a key pressed now was not meant for the event that is on its way
  document.body.ariaBusy = busy = true;
  const { index: event, revision } = state?.event ?? {};
  try {
    const body = JSON.stringify({ action, tab, queue: state?.queue, like, event, revision, ...more });
    const response = await fetch("step", { method: "POST", headers: { "Content-Type": "application/json" }, body });
    const answer = await response.json().catch(() => ({}));
    if (!response.ok) return tell(answer.error ?? `The server could not do that (status ${response.status}).`, "bad");
    state = answer;
    tell(answer.warning ?? answer.message, answer.message && "good");
    draw();
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    tell("The server does not answer, so this step may not be saved. All earlier ones are. Start tremora review again, then repeat it.", "bad");
  } finally {
    document.body.ariaBusy = busy = false;
  }
}

const label = (name) => state?.event && step("label", { label: name });
const show = (event) => step("show", { event });
const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);
const classChip = (name) => chip(name || "unlabelled", state.classes.find((c) => c.name === name)?.color ?? GREY);

function best() {
  const scores = state.event?.learned ?? state.event?.model;
  return scores?.some((score) => score) ? state.classes[scores.indexOf(Math.max(...scores))] : undefined;
}

function drawClasses() {
  const { learned, model } = state.event ?? {};
  byId("legend").textContent = [model && "model", learned && "from the labels so far"].filter(Boolean).join(" · ");
  const buttons = state.classes.map((item, k) =>
    element(
      "button",
      { class: item === best() ? "best" : "", style: `--color: ${item.color}`, "data-key": item.key, click: () => label(item.name) },
      element(item.key ? "kbd" : "span", {}, item.key.toUpperCase()),
      element("span", { class: "name" }, chip(item.name, item.color), element("span", { class: "muted" }, ` ${item.count}`)),
      element("span", { class: "score" }, model && element("span", { class: "muted" }, percent(model[k])), learned && element("b", {}, percent(learned[k]))),
      element("span", { class: "bar", style: `--share: ${(learned ?? model)?.[k] ?? 0}` }),
    ),
  );
  byId("classes").replaceChildren(...(buttons.length ? buttons : [element("p", { class: "muted" }, "No classes yet. Press N to name the first.")]));
}

function drawEvent(event) {
  byId("name").textContent = event ? `Event ${event.id}` : "Nothing left in this queue";
  byId("time").textContent = event?.time ?? "";
  byId("label").replaceChildren(...(event ? [element("span", { class: "muted" }, event.reviewed ? "reviewed as " : event.label ? "in the catalogue as " : ""), classChip(event.label)] : []));
  byId("picture").replaceChildren(event ? pictureOf(event.picture) : element("p", { class: "muted" }, "Choose another queue, or export the catalogue."));
  byId("about").hidden = !event;
  byId("facts").replaceChildren(...(event?.facts ?? []).map(([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value))));
  byId("kin").hidden = !event?.similar.length;
  byId("similar").replaceChildren(
    ...(event?.similar ?? []).map((other) =>
      element(
        "figure",
        { title: `Open event ${other.id}`, click: () => show(other.index) },
        element("figcaption", {}, classChip(other.label), ` · cosine ${other.similarity.toFixed(2)} · ${other.id}`),
        pictureOf(other.picture),
      ),
    ),
  );
}

function draw() {
  const count = (n) => n.toLocaleString("en");
  byId("progress").textContent = `${count(state.total)} events · ${count(state.reviewed)} reviewed · ${count(state.unlabelled)} unlabelled`;
  for (const button of queues) {
    button.ariaPressed = button.dataset.queue === state.queue;
    button.querySelector("span")?.replaceChildren(count(state.waiting[button.dataset.queue]));
  }
  drawEvent(state.event);
  drawClasses();
  byId("history").hidden = !state.recent.length;
  byId("recent").replaceChildren(
    ...state.recent.map(({ index, id, action, label: name }) =>
      element("button", { title: "Open this event", click: () => show(index) }, id, action === "skip" ? element("span", { class: "muted" }, "skipped") : classChip(name)),
    ),
  );
  for (const id of ["skip", "listen", "clear"]) byId(id).disabled = !state.event;
  byId("accept").disabled = !best();
  byId("undo").disabled = !state.can_undo;
  byId("sound").pause();
}

function openQueue(queue) {
  if (busy || (queue === "similar" && !state?.event)) return;
  like = queue === "similar" ? state.event.index : null;
  step("show", { queue, event: null });
}

function nextQueue() {
  const names = queues.map((button) => button.dataset.queue).filter((name) => name !== "similar");
  openQueue(names[(names.indexOf(state?.queue) + 1) % names.length]);
}

function play() {
  byId("sound").src = `sound/${state.event.index}`;
  byId("sound").play().catch((error) => error.name === "AbortError" || tell(`The sound cannot be played: ${error.message}`, "bad"));
}

function askForClass(open) {
  byId("new-class").hidden = !open;
  byId("new-name").value = "";
  byId("new-name")[open ? "focus" : "blur"]();
}

function press(event) {
  if (event.target === byId("new-name")) return event.key === "Escape" && askForClass(false);
  const undo = event.key === "Backspace" || (event.key === "z" && (event.ctrlKey || event.metaKey));
  if (event.repeat || (!undo && (event.ctrlKey || event.metaKey || event.altKey))) return;
  if (["Enter", " "].includes(event.key) && event.target.matches("button")) return; // reached by Tab
  const digit = /^Digit(\d)$/.exec(event.code)?.[1]; // on a French keyboard, digits need Shift
  const key = undo ? "z" : event.key === " " ? "p" : (digit ?? event.key.toLowerCase());
  const button = [...document.querySelectorAll("[data-key]")].find((candidate) => candidate.dataset.key === key);
  if (!button && key !== "q") return;
  event.preventDefault();
  if (button) button.click();
  else nextQueue();
}

const queues = [...document.querySelectorAll("[data-queue]")];
for (const button of queues) button.addEventListener("click", () => openQueue(button.dataset.queue));
const commands = {
  accept: () => label(best().name),
  skip: () => step("skip"),
  add: () => askForClass(true),
  undo: () => step("undo"),
  listen: play,
  clear: () => label(""),
  export: () => step("export"),
  notice: () => tell(""),
};
for (const [id, command] of Object.entries(commands)) byId(id).addEventListener("click", command);
byId("new-class").addEventListener("submit", (event) => {
  event.preventDefault();
  const name = byId("new-name").value.trim();
  if (busy) return;
  askForClass(false);
  if (name) step("class", { label: name });
});
document.addEventListener("keydown", press);
// A clicked button gives up the focus, or the next Enter would press it again.
document.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
step("show");
