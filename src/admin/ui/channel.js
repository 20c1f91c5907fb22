// Privileged commands, which the server signs.

export async function ask(command, attributes = {}, text = "") {
  const given = Object.entries(attributes).filter(([, value]) => value !== undefined);
  const body = JSON.stringify({ command, text, attributes: Object.fromEntries(given.map(([name, value]) => [name, String(value)])) });
  const response = await fetch("ask", { method: "POST", headers: { "content-type": "application/json" }, body }).catch(() => null);
  if (!response) throw new Error("The inspector has stopped. Run xmlpump admin ui again.");
  if (!response.ok) throw new Error(await response.text());
  const answer = await response.json();
  if (answer.error) throw Object.assign(new Error(answer.error.message), { code: answer.error.code });
  return answer.body;
}

let shownUntil = 0;

/** Shows an error, or with none takes the last one away once it has been there for a while. */
export function trouble(error) {
  const line = document.getElementById("trouble");
  if (error) [line.textContent, shownUntil] = [error.message, Date.now() + 5000];
  line.hidden = Date.now() >= shownUntil;
}

/** Does something, and has the view catch up with it. */
export async function act(command, attributes, text) {
  const answer = await ask(command, attributes, text).catch(trouble);
  dispatchEvent(new Event("acted"));
  return answer;
}
