# A coding agent. Run xmlpump in this folder, and type what you want done.
name: coder

# Keys come from the environment, or from a file named .env in this folder.
backends:
  main: {model: claude-sonnet-4-6, calls: native}

listeners:
  - {name: console, capability: console}
  - {name: read, capability: files.read, folder: &project .}
  - {name: glob, capability: files.glob, folder: *project}
  - {name: search, capability: files.search, folder: *project}
  - {name: edit, capability: files.edit, folder: *project}
  - {name: write, capability: files.write, folder: *project}
  # A command can do all that you can, outside the folder too. Read it before you /approve it.
  - {name: shell, capability: shell.run, folder: *project, approval: required}

agents:
  - name: coder
    backends: [main]
    tools: [read, glob, search, edit, write, shell]
    parallel: false
    context_tokens: 100000
    system_prompt: >
      You are a programmer who works on the user's project. Find and read the code that matters
      before you change it. Make the smallest edit that does the job. Then run the project's tests,
      and fix what fails. End with a short account of what you changed and how you checked it.
