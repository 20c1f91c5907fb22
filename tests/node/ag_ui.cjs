// Chats through the official AG-UI client, which checks every event, and prints the transcript.
const { HttpAgent } = require("@ag-ui/client");

async function main() {
  const agent = new HttpAgent({ url: process.argv[2], headers: { Authorization: "Bearer app-secret" } });
  let interrupts = [];
  const subscriber = {
    onRunFinishedEvent: ({ event }) => void (interrupts = event.outcome.interrupts ?? []),
  };
  for (const content of ["sum", "both"]) {
    agent.addMessage({ id: content, role: "user", content });
    await agent.runAgent({}, subscriber);
  }
  const resume = interrupts.map(({ id, reason }) => ({
    interruptId: id,
    status: "resolved",
    payload: reason === "tool_call" ? { approved: true } : { answer: "Late." },
  }));
  await agent.runAgent({ resume }, subscriber);
  const line = ({ role, content = "", toolCalls = [] }) =>
    [role, content, ...toolCalls.map((call) => call.function.name)];
  console.log(JSON.stringify(agent.messages.map(line)));
}

main();
