// A conversation as a tree of calls, each with all that happened in it, on a common time axis.

import { badge, clip, count, duration, h, link } from "./dom.js";

const isCall = (message) => message.kind === "call" || message.kind === "published";

/** A call that stays on the thread of its cause has passed that thread on, or follows one that has. */
function label({ kind, purpose, cause, thread, from, to }) {
  if (kind !== "call" || cause?.thread !== thread || to === "system") return purpose ?? kind;
  return from === cause.to ? "hand-off" : "forwarded";
}

/** Gives each message its `label`, its `cause`, its `above` and `below` in the tree, its times and its tokens. */
export function grow({ message: messages, thread: threads }) {
  const tree = { byId: new Map(), roots: [], tokens: 0, start: Infinity, end: 0 };
  const [latestCall, passedOn] = [new Map(), new Map()];
  for (const message of messages) {
    const cause = tree.byId.get(message.parent);
    const start = Date.parse(message.at);
    const above = cause && (isCall(cause) ? cause : cause.within ?? cause.above);
    Object.assign(message, { cause, above, below: [], start, end: start + (message.seconds ?? 0) * 1000, tokens: 0 });
    message.label = label(message);
    if (isCall(message)) latestCall.set(message.thread, message);
    if (isCall(message) && message.label !== message.kind) passedOn.set(message.thread, message);
    // A reply wakes the call on whose thread it is delivered. Later calls may be queued there already.
    let within = above;
    while (within && within.thread !== message.thread) within = within.above;
    message.within = within ?? latestCall.get(message.thread);
    (above?.below ?? tree.roots).push(message);
    tree.byId.set(message.id, message);
    const spent = (message["input-tokens"] ?? 0) + (message["output-tokens"] ?? 0);
    for (let each = message; each; each = each.above) [each.end, each.tokens] = [Math.max(each.end, message.end), each.tokens + spent];
    [tree.start, tree.end, tree.tokens] = [Math.min(tree.start, start), Math.max(tree.end, message.end), tree.tokens + spent];
  }
  const isWaitedOn = new Set(threads.map((thread) => thread.parent));
  for (const { id, state } of threads) {
    const call = passedOn.get(id)?.below.length === 0 ? passedOn.get(id) : latestCall.get(id);
    if (!call || (state === "waiting" && !isWaitedOn.has(id)) || threads[0].state !== "active") continue;
    call.state = state;
    tree.end = call.end = Math.max(tree.end, Date.now());
  }
  return tree;
}

export function rows(tree, conversation, selected) {
  const span = Math.max(1, tree.end - tree.start);
  const percent = (ms) => `${((ms / span) * 100).toFixed(1)}%`;
  const [all, next] = [[], tree.roots.map((root) => [root, 0]).reverse()];
  while (next.length > 0) {
    const [message, depth] = next.pop();
    next.push(...message.below.map((child) => [child, depth + 1]).reverse());
    const lasts = isCall(message) || message.kind === "model";
    const who = message.kind === "history" ? message.from : lasts && message.label !== "hand-off" ? message.to : `${message.from} → ${message.to}`;
    all.push(h("a.step", { id: `step-${message.id}`, "data-row": "", href: link("conversations", conversation, message.id), "aria-current": message === selected && "true" },
      h("span.what", { style: { paddingLeft: `${Math.min(depth, 12) * 18}px` } },
        badge(message.kind, message.label), h("b", {}, who),
        message.state && message.state !== "waiting" && badge(message.state === "held" ? "held" : "live", message.state),
        message.raw !== undefined && badge("repaired"),
        h("code", {}, clip(message.payload, 160))),
      h("span.number.dim", {}, message.tokens > 0 && `${count(message.tokens)} tok`),
      h("span.number", {}, lasts && duration(message.end - message.start)),
      h("span.track", {}, h(`span.bar.${message.kind}`, { style: { left: percent(message.start - tree.start), width: percent(message.end - message.start) } }))));
  }
  return all;
}
