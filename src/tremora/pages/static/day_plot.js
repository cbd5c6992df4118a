// A click on an event in a day plot shows its figures, which are the lines of its first link's title.
addEventListener("click", (event) => {
  const link = event.target.closest(".linked a");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  const first = [...link.parentNode.querySelectorAll("a")].findLast((other) => other.hash === link.hash && other.title.includes("\n"));
  const [name, ...figures] = first.title.split("\n");
  const row = (line) => element("tr", {}, element("th", {}, line.split(": ", 1)[0]), element("td", {}, line.slice(line.indexOf(": ") + 2)));
  byId("event-name").textContent = name;
  byId("event-figures").replaceChildren(...figures.map(row));
  byId("event-link").href = link.href;
  for (const other of document.querySelectorAll(".linked a")) other.classList.toggle("chosen", other.hash === link.hash);
  // It stands at the side of the window that the event is not at.
  byId("event").classList.toggle("left", event.clientX > innerWidth / 2);
  byId("event").showPopover();
});
