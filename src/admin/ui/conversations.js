// The list of conversations, live and stored, beside the one that is open.

import { act, ask, trouble } from "./channel.js";
import { badge, clock, count, duration, empty, h, link, paint, several } from "./dom.js";
import { describe } from "./message.js";
import { grow, rows } from "./timeline.js";

const PAGE = 50;
const MOST_KEPT = 1000;
// How many looks one search takes before it asks whether to go further back.
const LOOKS = 20;

/** Where a thread stands in its listener's protocol. */
function progress({ owner, protocol, steps, next }) {
  const part = (name, text) => [h("span.dim", {}, name), h("code", {}, text || "nothing")];
  return h("p", {}, h("b", {}, owner), part("protocol", protocol), part("so far", steps), part("next", next?.replaceAll(" ", " | ")));
}

export function conversations() {
  const [list, heading, protocols, timeline, detail] = [h("div.list", { "data-list": "" }), h("div.heading"), h("div.protocols"), h("div.card.timeline", { "data-list": "" }), h("div.detail")];
  const input = h("input", { id: "search", type: "search", placeholder: "Search (press /)", "aria-label": "Search", oninput: () => restart(150) });
  const failures = h("button", { type: "button", onclick: () => { input.value = "<huh"; restart(0); } }, "Failures");
  let found = { hits: new Map(), wanted: PAGE };
  let [live, open, chosen, shown, typing] = [new Map(), null, [], undefined, 0];

  function restart(wait) {
    clearTimeout(typing);
    typing = setTimeout(() => search((found = { hits: new Map(), wanted: PAGE })).catch(trouble), wait);
  }

  /** Looks further back until `own` has enough. A newer search ends it. */
  async function search(own) {
    own.isBusy = true;
    for (let looks = 0; looks < LOOKS && own.hits.size < own.wanted && !own.isDone; looks++) {
      const page = await ask("search-messages", { text: input.value.trim(), before: own.before }).catch(trouble);
      if (!page) break;
      page.message.forEach((hit) => own.hits.has(hit.conversation) || own.hits.set(hit.conversation, hit));
      [own.before, own.isDone] = [page.before, page.before === undefined];
      if (own !== found) break;
      paintList();
    }
    own.isBusy = false;
    paintList();
  }

  /** Puts the newest conversations in front, with one look. If that leaves a gap, it starts again. */
  async function catchUp(own) {
    const { message: latest, before } = await ask("search-messages");
    const fresh = latest.map((hit) => [hit.conversation, hit]);
    const joins = latest.length === 0 ? own.hits.size > 0 : latest.some((hit) => own.hits.has(hit.conversation));
    if (joins && own.hits.size < MOST_KEPT) own.hits = new Map([...fresh, ...own.hits, ...fresh]);
    else if (own === found) await search(Object.assign(own, { hits: new Map(fresh), before, isDone: before === undefined }));
  }

  function paintList() {
    const unlisted = input.value.trim() ? [] : [...live.values()].filter((one) => one.state === "active" && !found.hits.has(one.id));
    const hits = [...unlisted.map((one) => ({ conversation: one.id, from: one.owner, payload: one.label })), ...[...found.hits.values()].slice(0, found.wanted)];
    const more = () => { found.wanted = hits.length + PAGE; search(found).catch(trouble); };
    paint(list,
      hits.map((hit) => h("a.hit", { id: `hit-${hit.conversation}`, "data-row": "", href: link("conversations", hit.conversation, hit.id ?? ""), "aria-current": hit.conversation === chosen[0] && "true" },
        h("span.line", {}, h("b", {}, hit.to ? `${hit.from} → ${hit.to}` : hit.from),
          live.get(hit.conversation)?.state === "active" && badge("live"), hit.kind === "huh" && badge("huh"), h("time", {}, hit.at && clock(hit.at))),
        h("code", {}, hit.payload))),
      found.isBusy ? empty("Searching…") : hits.length === 0 && empty(input.value ? "Nothing matches." : "No conversation yet."),
      !found.isBusy && (!found.isDone || found.hits.size > found.wanted) && h("button.more", { id: "older", "data-row": "", onclick: more }, "Older"));
  }

  function paintOpen() {
    if (!open?.tree) {
      [heading, protocols, detail].forEach((part) => paint(part));
      return paint(timeline, empty(open?.error ?? "Choose a conversation. The arrow keys move through it."));
    }
    const { id, tree, isActive, truncated } = open;
    const selected = chosen[1] ? tree.byId.get(chosen[1]) : tree.roots[0];
    paint(heading,
      h("h2", {}, h("code", {}, id), isActive && badge("live")),
      h("span.dim", {}, [(truncated ? "A part of it: " : "") + several(tree.byId.size, "message"), duration(tree.end - tree.start), tree.tokens > 0 && `${count(tree.tokens)} tokens`].filter(Boolean).join(" · ")),
      isActive && h("button.danger", { id: `cancel-${id}`, onclick: () => act("cancel-thread", { id }) }, "Cancel"));
    paint(protocols, open.threads.filter((thread) => thread.protocol).map(progress));
    paint(timeline, rows(tree, id, selected));
    paint(detail, selected && describe(selected));
    if (shown !== selected?.id) timeline.querySelector("[aria-current]")?.scrollIntoView({ block: "nearest" });
    shown = selected?.id;
  }

  async function load(id) {
    const isBeyond = open?.truncated && chosen[1] && !open.tree.byId.has(chosen[1]) && open.around !== chosen[1];
    // One that has ended seldom changes.
    if (open?.tree && !isBeyond && !open.isActive && live.get(id)?.state !== "active" && Date.now() - open.at < 10_000) return;
    const around = isBeyond ? chosen[1] : open?.around;
    const answer = await ask("get-thread", { id, around }).catch((error) => (error.code === "not-found" ? null : Promise.reject(error)));
    if (chosen[0] !== id) return;
    open = answer
      ? { id, around, at: Date.now(), tree: grow(answer), threads: answer.thread, isActive: answer.thread[0]?.state === "active", truncated: answer.truncated }
      : { id, error: "This conversation is no longer kept." };
    if (open.truncated && chosen[1] && !open.tree.byId.has(chosen[1]) && around !== chosen[1]) await load(id);
  }

  async function refresh(path) {
    const hasMoved = path.join() !== chosen.join();
    chosen = path;
    if (open?.id !== path[0]) open = null;
    if (hasMoved) [paintList, paintOpen].forEach((part) => part());
    const loading = path[0] && load(path[0]).then(paintOpen);
    if (!hasMoved || found.hits.size === 0) {
      live = new Map((await ask("list-threads", { most: 200 })).thread.map((one) => [one.id, one]));
      // The list follows new conversations only while it shows the latest.
      if (!input.value && found.wanted === PAGE && !found.isBusy) await catchUp(found);
    }
    await loading;
    [paintList, paintOpen].forEach((part) => part());
  }

  addEventListener("fetched", paintOpen);
  const aside = h("aside", {}, h("div.searching", { role: "search" }, input, failures), list);
  return { root: h("section.split", {}, aside, h("div.open", {}, heading, protocols, timeline, detail)), refresh };
}
