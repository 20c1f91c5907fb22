# The organism behind public/index.html. See docs/guides/web-app.md.
name: web-chat
listeners:
  - {name: calculator, capability: calculator.add}
  - name: refund
    description: Pays an order back to the customer.
    fields: {order: int}
    approval: required
    io: text
    exec: [echo, The refund is on its way.]
  - {name: customer, capability: human.ask, description: Asks the customer a question.}
agents:
  - name: assistant
    model: claude-sonnet-4-6
    system_prompt: You help the customers of a shop. Be brief.
    tools: [calculator, refund, customer]
bus:
  listen: 127.0.0.1:8765
  origins: ["http://localhost:8000"]
  clients:
    - {name: page, token_env: APP_TOKEN, tools: [assistant], approves: [refund, customer]}
