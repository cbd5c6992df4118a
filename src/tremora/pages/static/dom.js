"use strict";

const byId = (id) => document.getElementById(id);

/** Make an element. Strings among the children become text, never markup, and functions become handlers. */
function element(tag, attributes = {}, ...children) {
  const node = Object.assign(document.createElement(tag), { handlers: {} });
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value !== "function") node.setAttribute(name, value);
    else node[`on${name}`] = node.handlers[`on${name}`] = (event) => void value(event);
  }
  node.append(...children.filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

/**
 * Make a parent's children look like these, but keep the nodes that are there already, and with them the focus,
 * half-typed text and the target of a press. A node is kept only for one with the same `data-id`.
 */
function patch(parent, children) {
  const old = [...parent.childNodes];
  const nodes = children.map((child) => {
    const wanted = typeof child === "string" ? new Text(child) : child;
    const at = old.findIndex((node) => node.nodeName === wanted.nodeName && node.dataset?.id === wanted.dataset?.id);
    return at < 0 ? wanted : update(old.splice(at, 1)[0], wanted);
  });
  for (const node of old) node.remove();
  nodes.forEach((node, k) => {
    // A node that is moved loses the focus, so the others move around that one.
    while (parent.childNodes[k] !== node) {
      if (node.contains(document.activeElement)) parent.append(parent.childNodes[k]);
      else parent.insertBefore(node, parent.childNodes[k] ?? null);
    }
  });
}

function update(node, wanted) {
  if (node instanceof Text) return node.data === wanted.data ? node : Object.assign(node, { data: wanted.data });
  if (node.type === "checkbox") node.checked = wanted.checked;
  else if (node instanceof HTMLInputElement) showSaved(node, wanted.defaultValue);
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  for (const name in node.handlers) node[name] = null;
  patch(Object.assign(node, wanted.handlers, { handlers: wanted.handlers }), [...wanted.childNodes]);
  return node;
}

/** Give a field its saved text, to which Escape returns. What is being typed stays, unless it is `outdated`. */
function showSaved(field, text, outdated = false) {
  const typing = field === document.activeElement && field.value !== field.defaultValue;
  if ((outdated || !typing) && field.value !== text) field.value = text;
  if (field.defaultValue !== text) field.defaultValue = text;
}

const chip = (name, color) => element("span", { class: "chip", style: `--color: ${color}` }, name);

/** Only for what `event_picture` drew, in which all text is escaped already. */
function pictureOf(svg) {
  const holder = element("div");
  holder.innerHTML = svg;
  return holder;
}
