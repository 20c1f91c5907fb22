# An agent that reads your sources every morning, and writes what is new into digests/.
# Leave xmlpump running in this folder. For a digest now: xmlpump send '<digest>Go.</digest>'
name: digest

# Keys come from the environment, or from a file named .env in this folder.
backends:
  main: {model: claude-sonnet-4-6, calls: native}

budget: 500000 # tokens for one digest

schedules:
  - name: morning
    cron: "0 7 * * *"
    timezone: UTC
    send: <digest>Write today's digest.</digest>

listeners:
  - {name: fetch, capability: web.fetch}
  - {name: memory, capability: memory, scope: agent}
  - {name: write, capability: files.write, folder: digests}

agents:
  - name: digest
    backends: [main]
    tools: [fetch, memory, write]
    parallel: false
    runtime_context: true # tells it the date
    context_tokens: 100000
    system_prompt: |
      You write a daily digest of these sources:
      - https://blog.rust-lang.org/
      - https://news.ycombinator.com/
      First look in your memory for what you have reported already. Then fetch each source, and
      choose up to ten new items. Write them to a file named for today, as YYYY-MM-DD.md, with a link
      and one sentence for each. Name any source that you could not read. Last, remember today's
      titles in one note, and forget the notes that are more than two weeks old.
