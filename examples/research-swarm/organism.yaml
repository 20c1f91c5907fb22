# Run xmlpump in this folder, and type:
#   @researcher How much wider is Earth than Mars?
name: research-swarm

# Keys come from the environment, or from a file named .env in this folder.
backends:
  main: {model: claude-sonnet-4-6, calls: native}
  # Or: {model: gpt-6.1-terra, calls: native}, {model: gemini-3.8-flash, calls: native},
  # {provider: ollama, model: llama3.2, calls: native},
  # or {provider: llama.cpp, endpoint: "http://127.0.0.1:8080", model: any, calls: grammar}.

# Tokens for one conversation, with all the agents in it.
budget: 100000

listeners:
  - {name: console, capability: console}

  - name: researcher
    capability: llm.researcher
    root_tag: research-query
    fields: string
    description: Answers a question from the notes.
    tools: [notes, calculator, checker]

  - name: checker
    capability: llm.checker
    root_tag: check
    fields: {claim: string, evidence: string}
    description: Says whether the evidence bears out a claim.

  - {name: calculator, capability: calculator.subtract}

  # For the web instead: {name: notes, capability: tools.google_search}
  - {name: notes, capability: files.search, folder: notes}

agents:
  - name: researcher
    backends: [main]
    max_tool_calls: 12
    system_prompt: >
      You answer questions from the notes. Search them for one word at a time, leave arithmetic to
      the calculator, and have the checker look at your conclusion once before you give it.
  - name: checker
    backends: [main]
    amnesiac: true
    system_prompt: You check one claim against its evidence. Answer in one sentence.
