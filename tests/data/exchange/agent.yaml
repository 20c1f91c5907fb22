# The organism that wrote v1-agent.db. It was killed while `slow` waited for the file `go`.
exchange: sqlite
listeners:
  - {name: calculator, capability: calculator.add}
  - {name: slow, fields: string, exec: [sh, -c, 'until [ -e go ]; do sleep 0.05; done; cat'], io: text}
agents:
  - {name: bot, model: gpt-5, tools: [calculator, slow]}
