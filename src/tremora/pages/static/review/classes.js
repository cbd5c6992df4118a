// The classes: choosing one, adding one, and the dialog that renames and orders them.
const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);

/** Return what a class is called by now: a step may have to wait for a renaming. */
const nameNow = ({ id, name }) => state.classes.find((item) => item.id === id)?.name ?? name;

/** Reject the selected rows, or else the event shown; or label them with a class, or with none. */
async function judge(action, item) {
  const label = () => item && { label: nameNow(item) };
  if (!selection.size) return state?.event && advance(action, label);
  if (!listed.rows.some((row) => selection.has(row.index))) {
    return tell("Not done: the selected events are on other pages of the table. Go back to them, or press Esc.");
  }
  const [before, events, seen] = [state, [...selection], selectionSeen];
  if (await step(action, () => ({ ...label(), events, seen }))) select([]);
  else if (state !== before && state.left) select(state.left, state.seen);
}

function toggleLabel(item) {
  const toggled = () => {
    const [{ labels }, name] = [state.event, nameNow(item)];
    return { labels: labels.includes(name) ? labels.filter((other) => other !== name) : [...labels, name], stay: true };
  };
  if (state?.event && !selection.size) step("label", Object.assign(toggled, { stay: true }));
}

/** Return the class with the highest score, or "reject". */
function best() {
  const scores = state.event?.learned ?? state.event?.model;
  if (!scores?.some((score) => score) || selection.size) return undefined;
  return state.event.learned_false > Math.max(...scores) ? "reject" : state.classes[scores.indexOf(Math.max(...scores))];
}

function drawClasses() {
  const { learned, model, labels, learned_false: unreal } = state.event ?? {};
  const first = best();
  byId("legend").textContent = [model && "model", learned && "labels so far"].filter(Boolean).join(" · ");
  const rows = state.classes.map((item, k) =>
    element(
      "div",
      { "data-id": item.id, style: `--color: ${item.color}` },
      element(
        "button",
        { class: `choice ${item === first ? "best" : ""}`, "data-key": item.key, click: () => judge("label", item) },
        element(item.key ? "kbd" : "span", {}, item.key.toUpperCase()),
        element("span", { class: "name" }, chip(item.name, item.color), element("span", { class: "muted" }, ` ${count(item.count)}`)),
        element("span", { class: "score" }, model && element("span", { class: "muted" }, percent(model[k])), learned && element("b", {}, percent(learned[k]))),
        element("span", { class: "bar", style: `--share: ${(learned ?? model)?.[k] ?? 0}` }),
      ),
      element(
        "button",
        { class: "also", title: "One of several labels (Shift and the key)", "data-key": item.key && `shift+${item.key}`, "aria-pressed": Boolean(labels?.includes(item.name)), click: () => toggleLabel(item) },
        labels?.includes(item.name) ? "✓" : "+",
      ),
    ),
  );
  patch(byId("classes"), rows.length ? rows : [element("p", { class: "muted" }, "No classes yet. Press N to name the first.")]);
  byId("reject").lastElementChild.textContent = unreal ? percent(unreal) : "";
  byId("reject").classList.toggle("best", first === "reject");
  byId("accept").disabled = !first;
  for (const id of ["reject", "clear"]) byId(id).disabled = !state.event && !selection.size;
  if (byId("manager").open) drawManager();
}

function drawManager() {
  const rename = async (item, to) => (await step("rename", () => ({ label: nameNow(item), to }))) || drawManager();
  const typed = (item, { value }) => (value.trim() && value !== item.name ? rename(item, value.toWellFormed()) : drawManager());
  const shift = (item, by) =>
    step("order", () => {
      const names = state.classes.map(({ name }) => name);
      const k = names.indexOf(nameNow(item));
      return { labels: k >= 0 && names[k + by] ? names.with(k, names[k + by]).with(k + by, names[k]) : names };
    });
  const rows = state.classes.map((item, k) =>
    element(
      "div",
      { class: "tools", "data-id": item.id },
      chip("", item.color),
      element("input", { value: item.name, maxlength: 100, "aria-label": `Name of ${item.name}`, change: ({ target }) => typed(item, target) }),
      element("span", { class: "muted" }, `${count(item.count)} events`),
      element(
        "span",
        { class: "pair" },
        element("button", { title: "Move up", click: () => k && shift(item, -1) }, "↑"),
        element("button", { title: "Move down", click: () => state.classes[k + 1] && shift(item, 1) }, "↓"),
      ),
      element("button", { class: "remove", title: "Its events lose this label", click: () => rename(item, "") }, "Remove"),
    ),
  );
  patch(byId("managed"), rows);
  patch(byId("renamings"), state.renamings.map((renaming) => element("div", { "data-id": renaming.undoes }, undoButton(renaming, `↶ Undo ${renaming.what}`))));
}

function askForClass(open) {
  byId("new-class").hidden = !open;
  byId("new-name").value = "";
  byId("new-name")[open ? "focus" : "blur"]();
}

on({
  accept: () => (best() === "reject" ? judge("reject") : judge("label", best())),
  reject: () => judge("reject"),
  clear: () => judge("label"),
  add: () => askForClass(true),
  manage: () => (drawManager(), byId("manager").showModal()),
});
byId("new-name").addEventListener("blur", ({ target }) => target.value.trim() || (byId("new-class").hidden = true));
byId("new-class").addEventListener("submit", async (event) => {
  event.preventDefault();
  const name = byId("new-name").value.trim().toWellFormed();
  askForClass(false);
  if (!name || (await step("class", { label: name })) || !byId("new-class").hidden) return;
  askForClass(true); // to be mended, or sent again
  byId("new-name").value = name;
});
