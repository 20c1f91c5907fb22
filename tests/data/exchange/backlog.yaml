# The organism that wrote v1-backlog.db, with the wall clock a century ahead so that retention leaves
# its messages alone. `poison` killed it until that call was a dead letter. It was then killed with
# one call to `gated` running and two queued, one call waiting for a worker, and one held for
# approval. Last, a script published a sum for it.
exchange: sqlite
limits: {max_attempts: 2}
listeners:
  - {name: calculator, capability: calculator.add}
  - {name: poison, exec: [sh, -c, 'test -e go || kill -9 $PPID; cat'], io: text}
  - {name: gated, exec: [sh, -c, 'test -e go || sleep 5; cat'], io: text, max_concurrent: 1}
  - {name: upper, queue: job.request, io: text}
  - {name: risky, exec: [cat], io: text, approval: required}
bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: all}]}
admin: {listen: '127.0.0.1:0', keys: [admin.pub]}
