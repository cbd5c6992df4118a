// The classes: choosing one, adding one, and the dialog that renames and orders them.
const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);

/** Label or reject the selected rows, or else the event shown. */
async function judge(action, more = {}) {
  if (!selection.size) return state?.event && advance(action, more);
  if (await step(action, { ...more, events: [...selection] })) select([]);
}

function toggleLabel(name) {
  const toggled = () => {
    const { labels } = state.event;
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
      { style: `--color: ${item.color}` },
      element(
        "button",
        { class: `choice ${item === first ? "best" : ""}`, "data-key": item.key, click: () => judge("label", { label: item.name }) },
        element(item.key ? "kbd" : "span", {}, item.key.toUpperCase()),
        element("span", { class: "name" }, chip(item.name, item.color), element("span", { class: "muted" }, ` ${count(item.count)}`)),
        element("span", { class: "score" }, model && element("span", { class: "muted" }, percent(model[k])), learned && element("b", {}, percent(learned[k]))),
        element("span", { class: "bar", style: `--share: ${(learned ?? model)?.[k] ?? 0}` }),
      ),
      element(
        "button",
        { class: "also", title: "One of several labels (Shift and the key)", "data-key": item.key && `shift+${item.key}`, "aria-pressed": Boolean(labels?.includes(item.name)), click: () => toggleLabel(item.name) },
        labels?.includes(item.name) ? "✓" : "+",
      ),
    ),
  );
  byId("classes").replaceChildren(...(rows.length ? rows : [element("p", { class: "muted" }, "No classes yet. Press N to name the first.")]));
  byId("reject").lastElementChild.textContent = unreal ? percent(unreal) : "";
  byId("reject").classList.toggle("best", first === "reject");
  byId("accept").disabled = !first;
  for (const id of ["reject", "clear"]) byId(id).disabled = !state.event && !selection.size;
  if (byId("manager").open) drawManager();
}

function drawManager() {
  const names = state.classes.map((item) => item.name);
  const rename = async (label, to) => (await step("rename", { label, to })) || drawManager();
  const shift = (k, by) => names[k + by] && step("order", { labels: names.with(k, names[k + by]).with(k + by, names[k]) });
  const rows = state.classes.map(({ name, color, count: n }, k) =>
    element(
      "div",
      { class: "tools" },
      chip("", color),
      element("input", { value: name, maxlength: 100, "aria-label": `Name of ${name}`, change: ({ target }) => (target.value.trim() ? rename(name, target.value) : drawManager()) }),
      element("span", { class: "muted" }, `${count(n)} events`),
      element("span", { class: "pair" }, element("button", { title: "Move up", click: () => shift(k, -1) }, "↑"), element("button", { title: "Move down", click: () => shift(k, 1) }, "↓")),
      element("button", { title: "Its events lose this label", click: () => rename(name, "") }, "Remove"),
    ),
  );
  byId("managed").replaceChildren(...rows);
}

function askForClass(open) {
  byId("new-class").hidden = !open;
  byId("new-name").value = "";
  byId("new-name")[open ? "focus" : "blur"]();
}

on({
  accept: () => (best() === "reject" ? judge("reject") : judge("label", { label: best().name })),
  reject: () => judge("reject"),
  clear: () => judge("label"),
  add: () => askForClass(true),
  manage: () => (drawManager(), byId("manager").showModal()),
  "manager-undo": () => step("undo"),
});
byId("new-name").addEventListener("blur", ({ target }) => target.value.trim() || (byId("new-class").hidden = true));
byId("new-class").addEventListener("submit", (event) => {
  event.preventDefault();
  const name = byId("new-name").value.trim();
  if (leaving) return;
  askForClass(false);
  if (name) step("class", { label: name });
});
