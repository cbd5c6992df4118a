// A key presses the button, or enters the field, that has it as its data-key.
const SAME_KEYS = { " ": "p", backspace: "z", delete: "r", "=": "+" };
const REPEATING = ["+", "-", "shift+arrowleft", "shift+arrowright"];
const TYPED_IN = "input:not([type=checkbox], [type=range]), select";
const ONE_CLICK = ".choice, #accept, #reject, #clear, #skip, .undo, .remove";

function keyName(event) {
  const digit = /^Digit(\d)$/.exec(event.code)?.[1];
  const key = event.key.toLowerCase();
  const altGraph = event.getModifierState("AltGraph");
  // On a French keyboard digits need Shift, so there it is no sign of several labels.
  if (digit && !altGraph) return event.shiftKey && key !== digit ? `shift+${digit}` : digit;
  return event.shiftKey && /^([a-z]|arrow.*)$/.test(key) ? `shift+${key}` : (SAME_KEYS[key] ?? key);
}

/** Enter saves a field and leaves it. Escape leaves it as it was saved. */
function pressInField(field, key) {
  if (field === byId("new-name")) return key === "Escape" && askForClass(false);
  if (key === "Escape" && field.matches("#edges input, #managed input")) field.value = field.defaultValue;
  if (key === "Escape" || (key === "Enter" && field !== filters.text)) field.blur();
}

function press(event) {
  const { target, key } = event;
  if (event.isComposing) return; // Enter and Escape then belong to the input method
  if (target.matches(TYPED_IN)) return pressInField(target, key);
  if (document.querySelector("dialog[open]")) return;
  if (!byId("new-class").hidden) {
    // A name is half typed, so keys are meant for it, wherever the last click was.
    if (key === "Escape") return askForClass(false);
    if (key !== "Enter") return byId("new-name").focus();
    event.preventDefault();
    return byId("new-class").requestSubmit();
  }
  const command = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
  if (command && (key !== "z" || event.altKey)) return;
  if (["Enter", " "].includes(key) && target.matches("button, a, input")) return; // reached by Tab
  if (key.startsWith("Arrow") && target.matches("input")) return;
  if (key === "Escape" && adding()) return byId("missed").click();
  const name = keyName(event);
  const control = [...document.querySelectorAll("[data-key]")].find((candidate) => candidate.dataset.key === name);
  if (!control) return;
  event.preventDefault();
  if (!event.repeat || REPEATING.includes(name)) control[control.matches("input") ? "focus" : "click"]();
}

document.addEventListener("keydown", press);
// What was clicked gives up the focus, or the next key would go to it again. What the keyboard reached keeps it.
let byPointer = false;
for (const type of ["pointerdown", "keydown"]) addEventListener(type, () => (byPointer = type === "pointerdown"), true);
document.addEventListener("click", (event) => event.detail && event.target.closest("button, a, [type=checkbox], [type=range]")?.blur(), true);
document.addEventListener("change", ({ target }) => byPointer && target.matches("select") && target.blur());
// By its second half, a double click would be on the next event, or the next row of a list.
addEventListener("click", (event) => event.detail > 1 && event.target.closest(ONE_CLICK) && event.stopPropagation(), true);
