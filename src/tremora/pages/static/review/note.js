// The event's note. Until the server has it, it is a draft: every step sends it first, and a reload keeps it.
const note = byId("note");
let draft = kept(sessionStorage, "draft") ?? null;

function setDraft(value) {
  keep(sessionStorage, "draft", (draft = value));
  if (!draft) note.classList.remove("unsaved");
}

function drawNote(event, moved) {
  showSaved(note, event?.note ?? "", moved);
  if (draft && draft.id !== event?.id) {
    tell(`Event ${draft.id} is no longer shown, so this note on it was not saved: ${draft.text}`, "bad");
    setDraft(null);
  }
  if (draft && note.value !== draft.text) note.value = draft.text;
  if (draft && moved) note.classList.add("unsaved");
}

/** Return whether nothing is left to save. Call it in turn. */
async function sendDraft() {
  if (!draft || !state?.event) return true;
  const sent = draft;
  try {
    if (sent.text !== state.event.note && !(await exchange("note", { note: sent.text }))) return false;
    if (draft === sent) setDraft(null);
    drawNote(state.event);
    return true;
  } finally {
    note.classList.toggle("unsaved", draft === sent);
  }
}

note.addEventListener("input", () => setDraft({ id: state.event.id, text: note.value.toWellFormed() }));
note.addEventListener("blur", () => draft && inTurn(sendDraft));
note.addEventListener("keydown", ({ key }) => key === "Escape" && setDraft(null));
