// Who may call whom, and how each listener is doing.

import { ask } from "./channel.js";
import { badge, clip, count, empty, h, link, paint, several } from "./dom.js";

const BOX = { width: 200, height: 66, gapX: 72, gapY: 18 };
const MOST_DRAWN = 60;
const HISTORY = 40;

export function topology() {
  const [graph, nodes, table] = [h("div.card.graph"), h("div"), h("div.card")];
  let past = new Map();
  async function refresh(_, { status }) {
    const listeners = (await ask("list-listeners")).listener.filter((listener) => listener.handler !== "console");
    const now = performance.now();
    past = new Map(listeners.map(({ name, handled }) => {
      const last = past.get(name);
      if (last && now - last.at < 500) return [name, last];
      const rates = last ? [...last.rates, (Math.max(0, handled - last.handled) * 1000) / (now - last.at)] : [0];
      return [name, { at: now, handled, rates: rates.slice(-HISTORY) }];
    }));
    for (const listener of listeners) {
      listener.rates = past.get(listener.name).rates;
      listener.calls = (listener.tools ?? "").split(" ").filter((tool) => tool !== listener.name && past.has(tool));
    }
    paint(graph, listeners.length > MOST_DRAWN ? empty(`The graph is drawn for up to ${MOST_DRAWN} listeners.`) : draw(listeners));
    paint(table, tabulate(listeners));
    paint(nodes, status.node?.length > 0 && h("div.card.nodes", {}, status.node.map(describeNode)));
  }
  return { root: h("section.page", {}, graph, nodes, table), refresh };
}

const rate = ({ rates }) => `${rates.at(-1) >= 10 ? count(Math.round(rates.at(-1))) : rates.at(-1).toFixed(1)}/s`;
const errors = (listener) => listener.failed + listener.refused;
const tokens = (listener) => listener["input-tokens"] + listener["output-tokens"];

/** Each listener stands one column after the nearest that calls it. */
function columns(listeners) {
  const byName = new Map(listeners.map((listener) => [listener.name, listener]));
  const called = new Set(listeners.flatMap((listener) => listener.calls));
  const [all, placed] = [[], new Set()];
  const place = (layer, depth) => {
    const fresh = [...new Set(layer)].filter((listener) => !placed.has(listener));
    if (fresh.length === 0) return;
    fresh.forEach((listener) => placed.add(listener));
    (all[depth] ??= []).push(...fresh);
    place(fresh.flatMap((listener) => listener.calls.map((name) => byName.get(name))), depth + 1);
  };
  place(listeners.filter((listener) => listener.calls.length > 0 && !called.has(listener.name)), 0);
  listeners.filter((listener) => listener.calls.length > 0).forEach((listener) => place([listener], 0));
  // Those that stand alone come last, a few to a column.
  const alone = listeners.filter((listener) => !placed.has(listener));
  const height = Math.max(3, Math.ceil(alone.length / 4), ...all.map((column) => column.length));
  while (alone.length > 0) all.push(alone.splice(0, height));
  return all;
}

function draw(listeners) {
  const layout = columns(listeners);
  const height = Math.max(1, ...layout.map((column) => column.length)) * (BOX.height + BOX.gapY);
  const at = new Map();
  layout.forEach((column, x) => column.forEach((listener, y) => {
    at.set(listener.name, { listener, x: x * (BOX.width + BOX.gapX) + 2, y: height / 2 + (y - column.length / 2) * (BOX.height + BOX.gapY) + BOX.gapY / 2 });
  }));
  const edges = listeners.flatMap((listener) => listener.calls.map((name) => {
    const [from, to] = [at.get(listener.name), at.get(name)];
    const [x1, y1, y2] = [from.x + (to.x < from.x ? 0 : BOX.width), from.y + BOX.height / 2, to.y + BOX.height / 2];
    const x2 = to.x > from.x ? to.x - 2 : to.x + BOX.width + 2;
    const bend = to.x === from.x ? x1 + BOX.gapX * 0.6 : (x1 + x2) / 2;
    return h("path.edge", { d: `M${x1} ${y1}C${bend} ${y1} ${bend} ${y2} ${x2} ${y2}`, "marker-end": "url(#arrow)" });
  }));
  const arrow = h("marker", { id: "arrow", viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" }, h("path", { d: "M0 0L8 4L0 8z" }));
  const width = Math.max(1, layout.length) * (BOX.width + BOX.gapX);
  return h("svg", { width, height, role: "img", "aria-label": "Who may call whom" }, h("defs", {}, arrow), edges, [...at.values()].map(box));
}

function box({ listener, x, y }) {
  const isBusy = listener.running > 0 || listener.rates.at(-1) > 0;
  const end = { x: BOX.width - 12, "text-anchor": "end" };
  return h(`g.box${isBusy ? ".busy" : ""}`, { transform: `translate(${x} ${y})` },
    h("title", {}, listener.description ?? listener.name),
    h("rect", { width: BOX.width, height: BOX.height, rx: 8 }),
    h("text.name", { x: 12, y: 22 }, clip(listener.name, 16)),
    h("text", { ...end, y: 22 }, rate(listener)),
    h("text.dim", { x: 12, y: 39 }, clip(listener.handler, 28)),
    h(listener.queued > 0 ? "text.warn" : "text.dim", { x: 12, y: 56 }, `${count(listener.queued)} queued`),
    errors(listener) > 0 && h("text.bad", { ...end, y: 56 }, several(errors(listener), "error")));
}

function sparkline(rates) {
  const top = Math.max(1, ...rates);
  const points = rates.map((value, at) => `${(HISTORY - rates.length + at) * 3},${(17 - (value / top) * 16).toFixed(1)}`);
  return h("svg.spark", { width: HISTORY * 3, height: 18, "aria-hidden": true }, h("polyline", { points: points.join(" ") }));
}

function tabulate(listeners) {
  const number = (value, kind = "") => h(`td.number.${value > 0 ? kind : "dim"}`, {}, Number.isNaN(value) ? "" : count(value));
  const row = (listener) => h("tr", {},
    h("td", {}, h("a", { id: `listener-${listener.name}`, "data-row": "", href: link("send", listener.name) }, listener.name)),
    h("td", {}, h("code", {}, `<${listener["root-tag"]}>`)),
    h("td.dim", {}, listener.handler),
    h("td.number", {}, sparkline(listener.rates)),
    h("td.number", {}, rate(listener)),
    number(listener.queued, "warn"), number(listener.running), number(listener.handled),
    number(listener.failed, "bad"), number(listener.refused, "bad"), number(tokens(listener)));
  const headings = ["Listener", "Takes", "Handler", "", "Rate", "Queued", "Running", "Handled", "Failed", "Refused", "Tokens"];
  return h("table", { "data-list": "" },
    h("thead", {}, h("tr", {}, headings.map((text, at) => h(at > 2 ? "th.number" : "th", { scope: "col" }, text)))),
    h("tbody", {}, listeners.map(row)));
}

const describeNode = (node) => h("p", {},
  h("b", {}, node.name), node.coordinator && badge("call", "coordinator"), h("span.dim", {}, clip(node.hosts, 200)), node.fault && h("span.bad", {}, node.fault));
