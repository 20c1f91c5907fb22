// shell_cases.mjs XMLPUMP FOLDER: runs the shell cases in codepod's FOLDER through a confined `shell.run`.
// It stands in for their test framework and their runner, and works in the current directory.
// It prints each failure, and then "N of M pass".
import assert from 'node:assert';
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import readline from 'node:readline';

const [xmlpump, folder] = process.argv.slice(2);
const MOUNTED = ['files/home/user', 'files/tmp'];
for (const name of [...MOUNTED, 'programs']) fs.mkdirSync(name, { recursive: true });
fs.writeFileSync('organism.yaml', `listeners:
  - name: sh
    capability: shell.run
    allow_secrets: true
    sandbox:
      shell: ${JSON.stringify(path.join(folder, 'fixtures/codepod-shell-exec.wasm'))}
      programs: [programs]
      mounts: {home/user: {folder: ${MOUNTED[0]}, writable: true}, tmp: {folder: ${MOUNTED[1]}, writable: true}}
      timeout: 10s
`);
const pump = spawn(xmlpump, ['send', '--lines', '--json'], { stdio: ['pipe', 'pipe', 'inherit'] });
const replies = readline.createInterface({ input: pump.stdout })[Symbol.asyncIterator]();

// Their shell lives for a whole case, and ours for one command. So each command is run after those
// before it that only set the shell's state.
class ShellInstance {
  state = [];
  static create = async () => new ShellInstance();

  setEnv(name, value) {
    this.state.push(`export ${name}='${value}'`);
  }

  async run(command) {
    const line = [...this.state, command].join('\n').replace(/[&<>\r\n]/g, (c) => `&#${c.charCodeAt(0)};`);
    pump.stdin.write(`<shell><command>${line}</command></shell>\n`);
    const { root, value } = JSON.parse((await replies.next()).value);
    assert(root !== 'huh', value.error);
    const setsState = /^(\w+(\[.*\])?\+?=|\w+\(\)|(export|unset|set|cd|declare|readonly|alias|source|\.) )/;
    if (setsState.test(command) && value.stdout === '') this.state.push(command);
    // `shell.run` spells out the characters that XML forbids.
    const stdout = value.stdout.replace(/\\u\{([0-9a-f]{1,2})\}/g, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
    return { exitCode: value.status, stdout, stderr: value.stderr };
  }
}

class ProcessManager {
  async preloadModules() {}

  registerTool(name, module) {
    const link = `programs/${name}.wasm`;
    if (!fs.lstatSync(link, { throwIfNoEntry: false })) fs.symlinkSync(module, link);
  }
}

class VFS {
  constructor() {
    for (const mounted of MOUNTED) {
      for (const name of fs.readdirSync(mounted)) fs.rmSync(path.join(mounted, name), { recursive: true });
    }
  }

  writeFile = (file, bytes) => fs.writeFileSync(`files${file}`, bytes);
  readFile = (file) => fs.readFileSync(`files${file}`);
  mkdir = (file) => fs.mkdirSync(`files${file}`);
  chmod = (file, mode) => fs.chmodSync(`files${file}`, mode);

  stat(file) {
    const found = fs.statSync(`files${file}`);
    return { type: found.isDirectory() ? 'dir' : 'file', size: found.size, permissions: found.mode & 0o777 };
  }
}

const MATCHERS = {
  toBe: Object.is,
  toEqual: (a, b) => JSON.stringify(a) === JSON.stringify(b),
  toContain: (a, b) => a.includes(b),
  toMatch: (a, b) => b.test(a),
  toBeCloseTo: (a, b, digits = 2) => Math.abs(a - b) < 10 ** -digits / 2,
  toBeGreaterThan: (a, b) => a > b,
  toBeGreaterThanOrEqual: (a, b) => a >= b,
  toBeLessThan: (a, b) => a < b,
  toBeLessThanOrEqual: (a, b) => a <= b,
  toThrow(action) {
    try {
      action();
    } catch {
      return true;
    }
    return false;
  },
};

function expect(actual) {
  const matchers = (wanted) => Object.fromEntries(Object.entries(MATCHERS).map(([name, holds]) => [
    name,
    (...given) => assert(holds(actual, ...given) === wanted, `${JSON.stringify([actual, name, ...given])}`),
  ]));
  return { ...matchers(true), not: matchers(false) };
}

const cases = [];
let groups = [];
function describe(name, body) {
  groups = [...groups, { name, setups: [] }];
  body();
  groups = groups.slice(0, -1);
}
const beforeEach = (setup) => groups.at(-1).setups.push(setup);
const it = Object.assign((name, body) => cases.push({ name, body, groups }), { skip() {} });

// The files are TypeScript, with only these kinds of annotation.
function load(file) {
  const code = fs.readFileSync(file, 'utf8')
    .replace(/^import .*$/gm, '')
    .replace(/import\.meta\.dirname!?/g, JSON.stringify(path.dirname(file)))
    .replace(/^(\s*(?:let|const) \w+): [\w |]+?(;| =)/gm, '$1$2')
    .replace(/^\s*(async )?function \w+\(.*\{$/gm, (line) => line.replace(/: \w+(<\w+>)?/g, ''))
    .replace(/\((\w+): string\) =>/g, '($1) =>');
  const { readFileSync, existsSync } = fs;
  const given = { describe, it, beforeEach, expect, ShellInstance, ProcessManager, VFS, readFileSync, existsSync };
  Object.assign(given, { resolve: path.resolve, NodeAdapter: class {} });
  new Function(...Object.keys(given), code)(...Object.values(given));
}

const conformance = fs.readdirSync(path.join(folder, 'conformance')).map((name) => `conformance/${name}`);
for (const file of [...conformance, 'coreutils.test.ts']) load(path.join(folder, file));
let passed = 0;
for (const { name, body, groups } of cases) {
  try {
    for (const setup of groups.flatMap((group) => group.setups)) await setup();
    await body();
    passed += 1;
  } catch (error) {
    console.log(`${groups[0].name}: ${name}: ${JSON.stringify(error.message.slice(0, 200))}`);
  }
}
console.log(`${passed} of ${cases.length} pass`);
pump.stdin.end();
