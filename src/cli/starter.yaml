# Run `xmlpump` in this folder to talk to these listeners, and `xmlpump check` after each edit.
name: starter
listeners:
  - name: console
    capability: console

  - name: calculator
    capability: calculator.add
    root_tag: add

  - name: timer
    capability: timer.sleep
    root_tag: sleep

  # Any program can be a listener. This one gets the payload's text on stdin.
  - name: shout
    description: Upper-cases text.
    root_tag: shout
    exec: [tr, a-z, A-Z]
    io: text
