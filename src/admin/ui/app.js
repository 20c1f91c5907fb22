// Which view is shown, keeping it fresh, and the keys.

import { attention, send } from "./actions.js";
import { ask, trouble } from "./channel.js";
import { conversations } from "./conversations.js";
import { count, duration, several } from "./dom.js";
import { topology } from "./topology.js";

// A view has a `root` element, and `refresh(path, shared)`, where `shared` is what the header needs too.
const views = { topology: topology(), conversations: conversations(), attention: attention(), send: send() };
const EVERY_MS = 1500;
let shared = { status: {}, held: [], dead: [] };
let isPolling = false;

async function show() {
  const [wanted, ...path] = location.hash.slice(1).split("/").map(decodeURIComponent);
  const name = Object.hasOwn(views, wanted) ? wanted : "topology";
  const main = document.querySelector("main");
  if (main.firstChild !== views[name].root) {
    main.replaceChildren(views[name].root);
    main.querySelector("select")?.focus();
  }
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#${name}` ? "page" : null;
  await views[name].refresh(path, shared);
}

async function poll() {
  if (isPolling || document.hidden) return;
  isPolling = true;
  try {
    const [status, approvals] = await Promise.all([ask("get-status"), ask("list-approvals")]);
    // The list of dead letters is dear, so it is fetched only while it is shown, or if it may have grown.
    const isStale = status["dead-letters"] !== shared.status["dead-letters"] || views.attention.root.isConnected;
    shared = { status, held: approvals.call, dead: isStale ? (await ask("list-dead-letters")).message : shared.dead };
    const waiting = document.getElementById("waiting");
    [waiting.textContent, waiting.hidden] = [shared.held.length + shared.dead.length, shared.held.length + shared.dead.length === 0];
    document.getElementById("organism").textContent = status.name;
    document.title = `${status.name} · xmlpump`;
    document.getElementById("summary").textContent =
      `${several(status.messages, "message")} · ${count(status.open)} open · up ${duration(status["uptime-seconds"] * 1000 || 1000)}`;
    await show();
    trouble();
  } catch (error) {
    trouble(error);
  }
  isPolling = false;
}

function step(by) {
  const list = document.activeElement.closest("[data-list]") ?? document.querySelector("[data-list]");
  const rows = [...(list?.querySelectorAll("[data-row]") ?? [])];
  rows[Math.max(0, rows.indexOf(document.activeElement) + by)]?.focus();
}

function focusList(at) {
  const list = document.querySelectorAll("[data-list]")[at];
  (list?.querySelector("[data-row][aria-current]") ?? list?.querySelector("[data-row]"))?.focus();
}

addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (key === "Escape") return target.blur?.();
  const isOurs = (key === "ArrowDown" && target.id === "search") || (target.matches("select") && /^[1-4]$/.test(key));
  if (event.ctrlKey || event.metaKey || event.altKey || (target.matches("input, textarea, select") && !isOurs)) return;
  if (/^[1-4]$/.test(key)) location.hash = Object.keys(views)[key - 1];
  else if (key === "j" || key === "ArrowDown") step(1);
  else if (key === "k" || key === "ArrowUp") step(-1);
  else if (key === "ArrowLeft" || key === "ArrowRight") focusList(key === "ArrowLeft" ? 0 : 1);
  else if (key === "/") {
    if (!views.conversations.root.isConnected) location.hash = "conversations";
    show().catch(trouble);
    document.getElementById("search").focus();
  } else return;
  event.preventDefault();
});
addEventListener("hashchange", () => show().catch(trouble));
addEventListener("acted", poll);
document.addEventListener("visibilitychange", poll);
setInterval(poll, EVERY_MS);
poll();
