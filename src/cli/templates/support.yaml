# A support agent that answers from the files in help/, and calls in a person when it must.
# Run xmlpump in this folder, and write to it as a customer would.
name: support

# Keys come from the environment, or from a file named .env in this folder.
backends:
  main: {model: claude-sonnet-4-6, calls: native}

listeners:
  - {name: console, capability: console}
  - {name: search, capability: files.search, folder: help}
  - {name: read, capability: files.read, folder: help}
  # People answer these two: at the console, in the inspector, or with `xmlpump admin answer`.
  - name: ask
    capability: human.ask
    description: Asks a colleague for a decision. The customer does not see the question.
  - name: staff
    capability: human.ask
    description: A person who takes over the conversation. Say what the customer needs.
    handoffs: [support]

agents:
  - name: support
    backends: [main]
    tools: [search, read, ask]
    handoffs: [staff]
    context_tokens: 100000
    system_prompt: >
      You answer our customers, briefly and kindly. Search the help files for one word at a time,
      and say only what they bear out. Ask a colleague before you promise money or make an
      exception. If the customer wants a person, or you cannot help, hand over to staff.
