// The server holds all state. The page changes only once it has answered, so what is shown is on disk.
const fixed = JSON.parse(byId("fixed").textContent);
const tab = (sessionStorage.tab ??= crypto.randomUUID());
let state = null;
let like = null;

const count = (n) => n.toLocaleString("en");
const classColor = (name) => state.classes.find((item) => item.name === name)?.color ?? fixed.grey;
const classChips = (names) => (names.length ? names.map((name) => chip(name, classColor(name))) : [chip("unlabelled", fixed.grey)]);
const on = (commands) => Object.entries(commands).forEach(([id, command]) => byId(id).addEventListener("click", () => command()));

function tell(text, kind = "") {
  const notice = Object.assign(byId("notice"), { textContent: text ?? "", className: `notice ${kind}` });
  notice.togglePopover(false); // opened anew, it lies above any dialog
  notice.togglePopover(Boolean(text));
}

class Refusal extends Error {}

/** Return the server's response, or throw a Refusal that says what to do. */
async function request(path, body) {
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, post).catch(() => {
    throw new Refusal("The server does not answer, so this step may not be saved. All earlier ones are. Start tremora review again, then repeat it.");
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw new Refusal(error ?? `The server could not do that (status ${response.status}). Check what you typed.`);
}

const ask = async (path, body) => (await request(path, body)).json();

let tasks = 0;

/** Do some work, during which the page counts as busy. A refusal is shown, and gives undefined. */
async function busyWith(work) {
  document.body.ariaBusy = Boolean(++tasks);
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    tell(error.message, "bad");
  } finally {
    document.body.ariaBusy = Boolean(--tasks);
  }
}

/** Wrap a loader so that calls made while it runs become one more run, with what is wanted by then. */
function latest(load) {
  let running = null;
  let again = false;
  return () => {
    again = true;
    return (running ??= busyWith(async () => {
      try {
        while (again) {
          again = false;
          await load();
        }
      } finally {
        running = null;
      }
    }));
  };
}

const STAYING = ["move", "note", "class", "rename", "order", "export"];
let turn = Promise.resolve();
let leaving = false;

/**
 * Send a step after those before it, and return whether it was taken. `more` may be a function, which is then
 * called when its turn has come.
 */
function step(action, more = {}) {
  if (leaving) return Promise.resolve(false); // a key pressed now was not meant for the event that is on its way
  const leaves = (leaving = !STAYING.includes(action) && !more.stay);
  const before = turn;
  const taken = busyWith(async () => {
    try {
      await before;
      const { index: event, revision } = state?.event ?? {};
      const standing = { action, tab, queue: state?.queue, table: tableQuery, like, event, revision, picture: false };
      state = await ask("step", { ...standing, ...(typeof more === "function" ? more() : more) });
      tell(state.warning ?? state.message, state.message && "good");
      await draw();
      return !state.warning;
    } finally {
      if (leaves) leaving = false;
    }
  });
  turn = taken.catch(() => {});
  return taken;
}
