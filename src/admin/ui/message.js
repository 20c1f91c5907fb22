// One message: as it was sent beside as it was repaired, or a huh beside the attempt that caused it.

import { ask } from "./channel.js";
import { badge, clock, count, h } from "./dom.js";
import { attachments } from "./media.js";

const MOST_SHOWN = 100_000;

export const source = (text) =>
  h("pre", { tabindex: 0 }, text.slice(0, MOST_SHOWN), text.length > MOST_SHOWN && h("span.dim", {}, `\n… and ${count(text.length - MOST_SHOWN)} more characters`));

function withMedia(payload) {
  const { text, nodes } = attachments(payload);
  return [source(text), ...nodes];
}

const pane = (title, ...parts) => h("div.card.pane", {}, h("h3", {}, title), parts);

// The view is painted again at each poll, but the request that it shows is fetched once.
let fetched = {};

function request({ conversation, id }) {
  if (fetched.id !== id) {
    const own = (fetched = { id });
    ask("get-model-request", { conversation, id })
      .then((body) => (own.body = body), (error) => (own.error = error.message))
      .then(() => dispatchEvent(new Event("fetched")));
  }
  const { body, error } = fetched;
  if (body === undefined) return h("p.dim", {}, error ?? "Loading…");
  const save = (event) => (event.currentTarget.href = URL.createObjectURL(new Blob([body], { type: "application/json" })));
  return [source(indent(body)), h("p", {}, h("a", { href: "#", download: `request-${id}.json`, onclick: save }, "Download it as it was sent"))];
}

/** It adds only white space. Parsing would change long numbers, and the order of some keys. */
function indent(json) {
  let depth = 0;
  const line = (by) => "\n" + "  ".repeat((depth += by));
  const spaced = { "{": () => "{" + line(1), "[": () => "[" + line(1), "}": () => line(-1) + "}", "]": () => line(-1) + "]", ",": () => "," + line(0), ":": () => ": " };
  return json.slice(0, 2 * MOST_SHOWN).replace(/"(?:[^"\\]|\\.)*"?|\{\}|\[\]|[{}[\],:]/g, (token) => spaced[token]?.() ?? token) + json.slice(2 * MOST_SHOWN);
}

export function describe(message) {
  const { kind, from, to, at, payload } = message;
  const spent = kind === "model" && `${count(message["input-tokens"])} tokens in, ${count(message["output-tokens"])} out`;
  const title = h("p.about", {}, badge(kind, message.label), h("b", {}, kind === "model" ? `${to}, for ${from}` : `${from} → ${to}`), h("span.dim", {}, [clock(at), spent].filter(Boolean).join(" · ")));
  const panes = kind === "huh" ? explain(message)
    : kind === "model" ? [pane("The exact request", request(message)), pane(message.purpose === "summary" ? "The summary" : "What the model wrote", source(payload))]
    : message.raw === undefined ? [pane("Payload", withMedia(payload))]
    : [pane("As it was sent", marked(message), legend(message.repair)), pane("Repaired", withMedia(payload))];
  return [title, h("div.panes", {}, panes)];
}

const IN_A_VALUE = /&(?!(?:\w+|#\w+);)|<!\[CDATA\[|\]\]>|<\/?[A-Za-z][^<>]*>|</g;

/** The ranges to mark for a repair at `at`. One to a value is recorded where that value starts. */
function ranges(raw, kind, at) {
  const rest = raw.slice(at);
  if (kind === "supplied-closer") return [[at, at]];
  const element = raw.slice(Math.max(0, at - 1000), at).match(/<([^\s<>/]+)[^<>]*>$/)?.[1];
  if (!element || kind === "renamed-closer" || kind === "dropped-comment") {
    return [[at, at + rest.match(/^<!--.*?-->|^<[^<>]*>|^[^\s=>]*\s*=\s*("[^"]*"|'[^']*'|[^\s>]*)|^[^\s>]*/s)[0].length]];
  }
  const value = rest.split(`</${element}>`, 1)[0];
  const found = [...value.matchAll(IN_A_VALUE)].map((match) => [at + match.index, at + match.index + match[0].length]);
  return found.length > 0 ? found : [[at, at + value.length]];
}

function marked({ raw: whole, repair: repairs }) {
  const [raw, parts] = [whole.slice(0, MOST_SHOWN), []];
  const [bytes, decoder] = [new TextEncoder().encode(raw), new TextDecoder("utf-8", { ignoreBOM: true })];
  let done = 0;
  for (const { kind, offset } of repairs.filter((repair) => repair.offset <= bytes.length).slice(0, 500)) {
    for (const [from, to] of ranges(raw, kind, decoder.decode(bytes.subarray(0, offset)).length)) {
      if (from < done) continue;
      parts.push(raw.slice(done, from), h("mark", { title: kind }, raw.slice(from, to)));
      done = to;
    }
  }
  return h("pre", { tabindex: 0 }, parts, raw.slice(done), whole.length > raw.length && h("span.dim", {}, "…"));
}

function legend(repairs) {
  const counts = new Map();
  repairs.forEach(({ kind }) => counts.set(kind, (counts.get(kind) ?? 0) + 1));
  return h("p", {}, [...counts].map(([kind, times]) => badge("repaired", times > 1 ? `${kind} × ${times}` : kind)));
}

/** A huh is canonical XML that the pump wrote, with only text in its children. */
function explain({ payload, cause }) {
  const entities = { "&lt;": "<", "&gt;": ">", "&amp;": "&", "&#xD;": "\r" };
  const fields = [...payload.matchAll(/<(error|path|expected|example|original-attempt)>([^<]*)</g)]
    .map(([, name, text]) => [name, text.replace(/&(lt|gt|amp|#xD);/g, (entity) => entities[entity])]);
  const attempt = fields.find(([name]) => name === "original-attempt")?.[1];
  const told = fields.filter(([name]) => name !== "original-attempt");
  const code = payload.match(/code="([a-z-]+)"/)?.[1] ?? "huh";
  return [
    attempt !== undefined ? pane("The attempt", source(attempt)) : cause && pane(`What ${cause.to} was handling`, source(cause.payload)),
    pane(h("span.bad", {}, code), h("dl", {}, told.map(([name, text]) => [h("dt", {}, name), h("dd", {}, name === "error" || name === "expected" ? text : h("code", {}, text))]))),
  ];
}
