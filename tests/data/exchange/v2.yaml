# The organism that wrote v2.db, with a scripted model. Never write that file again: it stands for
# what users have stored.
#
# 1. A first run, with a short idle_timeout, took 200 sums, a message of 40,000 bytes, a note and a
#    chat with `recall`, which expired into an archive. `bot` did a task that needed a summary, and
#    v2-request.json is the last request that its model got.
# 2. A second run sealed that log into segments. It was killed with one call to `gated` running and
#    one queued, one call held for approval, a timer of an hour, and `releaser` past the first step
#    of its protocol and waiting for an answer.
# 3. sqlite3 checkpointed and vacuumed the file.
#
# The wall clock stood a century ahead, so that retention leaves the messages alone. For the timer's
# call it stood in the past, so that the timer is overdue.
exchange: sqlite
listeners:
  - {name: calculator, capability: calculator.add}
  - {name: timer, capability: timer.sleep}
  - {name: ask, capability: human.ask}
  - {name: notes, capability: memory}
  - {name: size, exec: [sh, -c, 'wc -c | tr -d " "'], io: text}
  - {name: step, exec: [sh, -c, 'printf "step %s is done. %0900d" "$(cat)" 0'], io: text}
  - {name: gated, exec: [sh, -c, 'test -e go || sleep 5; cat'], io: text, max_concurrent: 1}
  - {name: risky, exec: [cat], io: text, approval: required}
  - {name: recall, on_reply: handle, io: text, exec: [sh, -c, 'cat ${XMLPUMP_HISTORY:-/dev/null}']}
agents:
  - {name: bot, model: gpt-6.1-terra, api: chat, tools: [step], context_tokens: 2000}
  - {name: releaser, model: gpt-6.1-terra, api: chat, tools: [calculator, ask], protocol: calculator ask answer}
bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: all}]}
admin: {listen: '127.0.0.1:0', keys: [admin.pub]}
