name: embed
listeners:
  - {name: console, capability: console}
  - {name: till, capability: shop.total}
  - {name: doubler, capability: shop.double, root_tag: double, tools: [calculator], on_reply: handle}
  - {name: calculator, capability: calculator.add}
