"use strict";

const byId = (id) => document.getElementById(id);

/** Make an element. Strings among the children become text, never markup. */
function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

const chip = (name, color) => element("span", { class: "chip", style: `--color: ${color}` }, name);

/** Only for what `event_picture` drew, in which all text is escaped already. */
function pictureOf(svg) {
  const holder = element("div");
  holder.innerHTML = svg;
  return holder;
}
