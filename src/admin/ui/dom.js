// Building the page. A string only ever becomes a text node or an attribute's value.

const SVG = new Set(["svg", "g", "path", "rect", "text", "title", "polyline", "marker", "defs"]);
// Characters that would reorder or hide the text around them.
const UNSEEN = /(?![\u200c\u200d])\p{Cf}/gu;

export const visible = (text) => String(text).replace(UNSEEN, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

/** `tag` may have classes, as in "span.badge.held". `style` is an object, and `onclick` a function. */
export function h(tag, attributes, ...children) {
  const [name, ...classes] = tag.split(".").filter(Boolean);
  const node = SVG.has(name) ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  if (classes.length) node.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes ?? {})) {
    if (key === "style") Object.assign(node.style, value);
    else if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else if (value !== undefined && value !== false) node.setAttribute(key, value);
  }
  for (const child of children.flat(3)) {
    if (child instanceof Node) node.append(child);
    else if (child || child === 0) node.append(visible(child));
  }
  return node;
}

/** Replaces what has changed in `parent`, and keeps the focus on the element with the same id. */
export function paint(parent, ...children) {
  const fresh = children.flat().filter(Boolean);
  const focused = parent.contains(document.activeElement) && document.activeElement.id;
  const old = [...parent.childNodes];
  fresh.forEach((node, at) => {
    if (!old[at]) parent.append(node);
    else if (!node.isEqualNode(old[at])) old[at].replaceWith(node);
  });
  old.slice(fresh.length).forEach((node) => node.remove());
  if (focused && document.activeElement.id !== focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

export const link = (...parts) => "#" + parts.map(encodeURIComponent).join("/");
export const badge = (kind, text = kind) => h(`span.badge.${kind.replace(/\W/g, "")}`, {}, text);
export const empty = (text) => h("p.empty", {}, text);
export const count = (number) => number.toLocaleString("en");
export const several = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const clip = (text, most) => (text.length > most ? text.slice(0, most) + "…" : text);

export function duration(ms) {
  if (ms < 1) return "<1 ms";
  if (ms < 1000) return `${Math.round(ms)} ms`;
  return ms < 120_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}

export function clock(date) {
  const time = new Date(date);
  const isToday = time.toDateString() === new Date().toDateString();
  return isToday ? time.toLocaleTimeString("en-GB") : time.toLocaleString("sv");
}
