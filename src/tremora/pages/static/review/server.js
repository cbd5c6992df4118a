// The server holds all state. The page changes only once it has answered, so what is shown is on disk.
const fixed = JSON.parse(byId("fixed").textContent);
// A duplicated tab gets a copy of sessionStorage, so the name lies there only while no page is using it.
const tab = sessionStorage.tab ?? crypto.randomUUID();
addEventListener("pageshow", () => sessionStorage.removeItem("tab"));
addEventListener("pagehide", () => (sessionStorage.tab = tab));
let state = null;
let like = null;

const count = (n) => n.toLocaleString("en");
const classColor = (name) => state.classes.find((item) => item.name === name)?.color ?? fixed.grey;
const classChips = (names) => (names.length ? names.map((name) => chip(name, classColor(name))) : [chip("unlabelled", fixed.grey)]);
const on = (commands) => Object.entries(commands).forEach(([id, command]) => byId(id).addEventListener("click", () => command()));

// Reviews take turns at one port, so each keeps its own settings.
const kept = (storage, name) => JSON.parse(storage.getItem(`${fixed.key} ${name}`)) ?? undefined;
const keep = (storage, name, value) => storage.setItem(`${fixed.key} ${name}`, JSON.stringify(value));

function tell(text, kind = "") {
  const notice = Object.assign(byId("notice"), { textContent: text ?? "", className: `notice ${kind}` });
  notice.togglePopover(false); // opened anew, it lies above any dialog
  notice.togglePopover(Boolean(text));
}

class Refusal extends Error {}

/** Return the server's response, or throw a Refusal that says what to do. */
async function request(path, body) {
  const headers = { "Content-Type": "application/json", "X-Numbering": fixed.numbering };
  const response = await fetch(path, body ? { method: "POST", headers, body: JSON.stringify(body) } : { headers }).catch(() => {
    throw new Refusal("The server does not answer, so this step may not be saved. All earlier ones are. Start tremora review again, then repeat it.");
  });
  if (response.ok) return response;
  if (response.status === 409 && body?.id) location.reload(); // a link to an event of the review that runs here now
  const { error } = await response.json().catch(() => ({}));
  throw new Refusal(error ?? "The server failed at that. Its terminal shows the reason.");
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

// A click lasts a tenth of a second, in which the page must not shift under the pointer.
const LONGEST_PRESS_MS = 1000;
let released = Promise.resolve();
addEventListener("pointerdown", ({ target }) => {
  if (!target.closest("button, a, input, tr, figure")) return;
  released = new Promise((done) => {
    addEventListener("pointerup", () => setTimeout(done), { once: true }); // its click comes first
    setTimeout(done, LONGEST_PRESS_MS);
  });
}, true);

const OF_THE_REVIEW = ["class", "rename", "order", "export"];
const STAYING = ["move", "note", ...OF_THE_REVIEW];
let turn = Promise.resolve();
let leaving = false;
let warnings = 0;

/** Do some work after all that was asked for before it. If it `leaves`, keys wait for the event that it leads to. */
function inTurn(work, leaves = false) {
  const before = turn;
  leaving ||= leaves;
  const done = busyWith(async () => {
    try {
      await before;
      return await work();
    } finally {
      if (leaves) leaving = false;
    }
  });
  turn = done.catch(() => {});
  return done;
}

/** Send a step, draw the answer, and return whether it was taken. */
async function exchange(action, more) {
  const { index: event, revision } = state?.event ?? {};
  const standing = { action, tab, queue: state?.queue, table: tableQuery, like, event, revision, seen: state?.seen, picture: false };
  const answer = await ask("step", { ...standing, ...more });
  await released;
  state = answer;
  warnings += Boolean(state.warning);
  tell(state.warning ?? state.message, state.message && "good");
  await draw();
  return !state.warning;
}

/** Take a step in turn, and return whether it was taken. `more` may be a function, to call when the turn comes. */
async function step(action, more = {}) {
  if (leaving && !OF_THE_REVIEW.includes(action)) return false; // it was not meant for the event that is on its way
  const leaves = !STAYING.includes(action) && !more.stay;
  const warned = warnings;
  const send = async () => {
    // After a warning, a step that was waiting would replace what the user has not seen yet.
    const goes = OF_THE_REVIEW.includes(action) || warned === warnings;
    return goes && (await sendDraft()) && exchange(action, typeof more === "function" ? more() : more);
  };
  note.readOnly ||= leaves;
  const taken = await inTurn(send, leaves);
  if (leaves) note.readOnly = false;
  return taken;
}
