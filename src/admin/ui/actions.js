// The views in which a person acts: deciding on held calls, questions and dead letters, and sending a message.

import { act, ask } from "./channel.js";
import { badge, clock, empty, h, link, paint, several } from "./dom.js";
import { source } from "./message.js";

const MOST_CARDS = 100;

export function attention() {
  const [calls, letters] = [h("div.cards"), h("div.cards")];
  // A card is kept while its call is, so that a reason that is being typed stays.
  let cards = new Map();
  async function refresh(_, { status, held, dead }) {
    cards = new Map(held.slice(0, MOST_CARDS).map((call) => [call.id, cards.get(call.id) ?? (call.question ? question : heldCall)(call)]));
    held.forEach((call) => cards.get(call.id)?.update?.(call));
    const wanted = cards.size > 0 ? [...cards.values()] : [empty("No call is waiting.")];
    const hadFocus = calls.contains(document.activeElement);
    [...calls.children].filter((card) => !wanted.includes(card)).forEach((card) => card.remove());
    calls.append(...wanted.filter((card) => !card.parentNode));
    // It goes to the next payload, and not to its button, so that a second Enter approves nothing.
    if (hadFocus && !calls.contains(document.activeElement)) calls.querySelector("pre")?.focus();
    const logged = status["dead-letters"] > 0 && `The log tells of ${several(status["dead-letters"], "dead letter")} since the start, and why. An exchange in memory keeps none.`;
    paint(letters, dead.length > 0 ? dead.map(deadLetter) : empty("None is stored."), logged && empty(logged));
  }
  return { root: h("section.page.narrow", { "data-list": "" }, h("h2", {}, "Waiting for a person"), calls, h("h2", {}, "Dead letters"), letters), refresh };
}

function heldCall({ id, from, to, text }) {
  const reason = h("input", { placeholder: "A reason, if you deny it", "aria-label": `Reason for denying call ${id}` });
  return h("article.card.pane", {},
    h("p.about", {}, badge("held"), h("b", {}, `${from} asks to call ${to}`)),
    // No one can approve what they have not seen, so this is never cut.
    h("pre", { tabindex: 0, "data-row": "" }, text),
    h("p.buttons", {},
      h("button.primary", { onclick: () => act("approve-call", { id }) }, "Approve"),
      h("button.danger", { onclick: () => act("deny-call", { id }, reason.value) }, "Deny"),
      reason));
}

const dialogue = (lines) => lines.map((line) => h("p.said", {}, h("b", {}, `${line.from}: `), line.$text));

function question({ id, from, to, text, earlier, handoffs }) {
  const reply = (attributes) => act("answer-call", { id, ...attributes }, answer.value);
  const answer = h("textarea", { rows: 3, placeholder: "Your answer", "aria-label": `Answer to question ${id}`, onkeydown: (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) reply();
  } });
  const since = h("div.dialogue");
  const card = h("article.card.pane", {},
    h("p.about", {}, badge("held", "question"), h("b", {}, `${from} asks ${to}`)),
    h("div.dialogue", {}, dialogue(earlier)),
    h("pre", { tabindex: 0, "data-row": "" }, text),
    since, answer,
    h("p.buttons", {},
      h("button.primary", { onclick: () => reply() }, "Answer"),
      (handoffs?.split(" ") ?? []).map((name) => h("button", { onclick: () => reply({ to: name }) }, `Hand to ${name}`)),
      h("button.danger", { onclick: () => act("deny-call", { id }, answer.value) }, "Decline")));
  // The client may write more while the person reads.
  return Object.assign(card, { update: ({ later }) => paint(since, dialogue(later)) });
}

const deadLetter = ({ id, conversation, from, to, at, payload }) => h("article.card.pane", {},
  h("p.about", {}, badge("huh", "dead"), h("b", {}, `${from} → ${to}`), h("span.dim", {}, clock(at))),
  source(payload),
  h("p.buttons", {},
    h("button", { id: `resend-${id}`, "data-row": "", onclick: () => act("resend-message", { id }) }, "Send again"),
    h("a", { href: link("conversations", conversation, id) }, "Open its conversation")));

export function send() {
  const choice = h("select", { id: "to", onchange: () => {
    wanted = choice.value;
    fill();
    location.hash = link("send", wanted);
  } });
  const text = h("textarea", { id: "payload", rows: 12, spellcheck: "false", required: "", onkeydown: (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
  } });
  const about = h("p.dim");
  let [listeners, wanted, filledFor] = [[], undefined, undefined];

  async function submit(event) {
    event.preventDefault();
    const to = /^\s*<message[\s>]/.test(text.value) ? undefined : choice.value;
    const answer = await act("inject-message", { to, wait: false }, text.value);
    if (answer) location.hash = link("conversations", answer.conversation);
  }

  /** It waits for nothing, so the form never holds one listener's name and another's example. */
  function fill() {
    const listener = listeners.find(({ name }) => name === (wanted ?? filledFor)) ?? listeners[0];
    if (!listener) return;
    choice.value = listener.name;
    about.textContent = listener.description ?? "";
    if (filledFor !== listener.name) text.value = listener.example ?? `<${listener["root-tag"]}></${listener["root-tag"]}>`;
    filledFor = listener.name;
  }

  async function refresh(path) {
    [wanted] = path;
    fill();
    listeners = (await ask("list-listeners")).listener.filter((listener) => listener["root-tag"] !== "boot");
    paint(choice, listeners.map(({ name }) => h("option", { value: name }, name)));
    fill();
  }

  const form = h("form.card.pane", { onsubmit: submit },
    h("label", { for: "to" }, "To"), choice, about,
    h("label", { for: "payload" }, "Payload, or a whole envelope"), text,
    h("p.buttons", {}, h("button.primary", { id: "submit" }, "Send"), h("span.dim", {}, "Ctrl-Enter")));
  return { root: h("section.page.narrow", {}, h("h2", {}, "Send a message"), form), refresh };
}
