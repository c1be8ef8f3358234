// Packs the package, installs it into an empty project, and uses it there as a user would, on Node 20 and 24.
// With --git it installs the last commit from a git URL instead.
import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { pathToFileURL } from "node:url";
import pg from "pg";
import { chromiumPath, launchBrowser } from "../dev/browser.ts";
import { freePort } from "../dev/ports.ts";
import { startPostgres } from "../dev/postgres.ts";
import { checkLiveList } from "./package/live-list.ts";
import { CHECKOUT, Project, pinned, tool } from "./package/project.ts";
import { checkTutorial } from "./package/tutorial.ts";

const CLI = "node_modules/.bin/pgherald";
const home = mkdtempSync(join(tmpdir(), "pgherald-package-"));
const tools = new Project(join(home, "tools"), { allowScripts: { node: true } });
const project = new Project(join(home, "project"));
const node20 = await findNode20();
const NODES = { 20: node20, 24: process.execPath };
const cluster = await startPostgres();
let databases = 0;

async function step<Result>(title: string, work: () => Promise<Result>): Promise<Result> {
  const start = performance.now();
  const result = await work();
  console.log(`ok  ${title} (${((performance.now() - start) / 1000).toFixed(1)} s)`);
  return result;
}

/** The machine's own if it has a recent one, or else one from npm. */
async function findNode20(): Promise<string> {
  for (const dir of (process.env.PATH ?? "").split(delimiter)) {
    const version = await tools.run([join(dir, "node"), "--version"]).catch(() => "");
    if (/^v20\.(19|[2-9]\d)\./.test(version)) return join(dir, "node");
  }
  await tools.install(["node@20"]);
  return join(tools.dir, "node_modules/node/bin/node");
}

async function sql(url: string, text: string): Promise<void> {
  const client = new pg.Client(url);
  await client.connect();
  await client.query(text).finally(() => client.end());
}

async function emptyDatabase(): Promise<{ DATABASE_URL: string }> {
  const name = `user_${++databases}`;
  await sql(cluster.url, `create database ${name}`);
  return { DATABASE_URL: Object.assign(new URL(cluster.url), { pathname: name }).href };
}

const userFile = (name: string): string =>
  readFileSync(join(import.meta.dirname, "package/user", name), "utf8");

/** Compiles one source as an ES module and as CommonJS. */
async function compile(name: string, ...flags: string[]): Promise<string[]> {
  for (const extension of ["mts", "cts"]) project.write(`${name}.${extension}`, userFile(`${name}.ts`));
  const options = ["--strict", "--module", "nodenext", "--target", "es2022", "--types", "node", ...flags];
  await project.run([tool("tsc"), ...options, `${name}.mts`, `${name}.cts`]);
  return [`${name}.mjs`, `${name}.cjs`];
}

async function runEverywhere(files: string[], flags: string[] = []): Promise<void> {
  const runs = Object.values(NODES).flatMap((node) =>
    files.map(async (file) => {
      assert.match(await project.run([node, ...flags, file], { env: await emptyDatabase() }), / ok\n$/);
    }),
  );
  await Promise.all(runs);
}

async function pack(): Promise<string> {
  const output = await tools.run(["npm", "pack", "--json", CHECKOUT]);
  const tarball = join(tools.dir, JSON.parse(output)[0].filename);
  await tools.run([tool("publint"), "run", "--strict", tarball]);
  return tarball;
}

async function checkInstall(source: string): Promise<void> {
  await project.install([source], { node: node20 });
  const unwanted = ["wrangler", "workerd", "typescript", "esbuild", "vitest", "node"];
  assert.deepEqual(
    [...unwanted, "postgres", "pg-listen", "socket.io-adapter", "react"].filter((name) => project.has(name)),
    [],
  );
  assert.ok(project.has("pgherald/sql/migrations/001_schema.sql"));
}

async function checkLibrary(): Promise<void> {
  project.write("mixed.cjs", userFile("mixed.cjs"));
  const files = await compile("library");
  // Early releases of Node 20, and Jest, cannot require an ES module.
  await runEverywhere([...files, "mixed.cjs"], ["--no-experimental-require-module"]);
}

async function checkBundled(): Promise<void> {
  // It lands where there is no node_modules, and no sql/ folder.
  const bundle = join(home, "bundle.cjs");
  await project.run([tool("esbuild"), "library.mjs", "--bundle", "--platform=node", `--outfile=${bundle}`]);
  await runEverywhere([bundle]);
  project.write("page.ts", 'export { connect } from "pgherald/client";');
  const browser = ["--lib", "es2022,dom", "--module", "preserve", "--strict", "--noEmit"];
  await project.run([tool("tsc"), ...browser, "page.ts"]);
  await project.run([tool("esbuild"), "page.ts", "--bundle", "--platform=browser", "--outfile=page.js"]);
}

async function checkCli(): Promise<void> {
  for (const [major, node] of Object.entries(NODES)) {
    const options = { node, env: { ...(await emptyDatabase()), HERALD_JWT_SECRET: "s".repeat(32) } };
    assert.match(await project.run(["node", "--version"], options), new RegExp(`^v${major}\\.`));
    await sql(options.env.DATABASE_URL, await project.run([CLI, "install", "--print"], options));
    assert.match(await project.run([CLI, "doctor", "--durable"], options), /through the log/);
    assert.match(await project.run([CLI, "token", "orders"], options), /^eyJ/);
  }
}

/** Gives the Worker's code as wrangler would upload it. */
async function bundleWorker(): Promise<string> {
  await project.run([tool("wrangler"), "deploy", "--dry-run", "--outdir", "out"]);
  return readFileSync(join(project.dir, "out/worker.js"), "utf8");
}

/** With NOTIFY, and with wrangler and the bridge as two processes. */
async function checkQuickStart(): Promise<void> {
  const options = { node: node20, env: await emptyDatabase() };
  const url = options.env.DATABASE_URL;
  await sql(url, "create table orders (id serial primary key, item text)");
  for (const command of [["init"], ["install"], ["watch", "orders"]])
    await project.run([CLI, ...command], options);
  const [port, inspector] = [await freePort(), await freePort()];
  const edge = `http://127.0.0.1:${port}`;
  const address = ["--ip", "127.0.0.1", "--port", `${port}`, "--inspector-port", `${inspector}`];
  await project.start([tool("wrangler"), "dev", ...address], "Ready on");
  await project.start([CLI, "bridge", "--edge", edge, "--channels", "orders"], '"started"', options);
  assert.match(
    await project.run([CLI, "doctor", "--edge", edge, "--channel", "orders"], options),
    /through the edge/,
  );
  if (chromiumPath) {
    await using browser = await launchBrowser();
    const page = await browser.newPage();
    await page.goto(edge);
    await page.getByText("Listening on orders").waitFor();
    await sql(url, "insert into orders (item) values ('<b>tea</b>')");
    await page.getByText("<b>tea</b>").waitFor();
  }
  await project.stop();
}

async function checkLiveLists(): Promise<void> {
  await using browser = await launchBrowser();
  for (const [host, tenants] of [
    ["node", false],
    ["cloudflare", true],
  ] as const) {
    await checkLiveList(project, (await emptyDatabase()).DATABASE_URL, browser, { host, tenants });
  }
}

async function followTutorial(tarball: string): Promise<void> {
  await using browser = await launchBrowser();
  await checkTutorial(join(home, "tutorial"), tarball, (await emptyDatabase()).DATABASE_URL, browser);
}

async function checkPeers(): Promise<void> {
  const without = await bundleWorker();
  const types = ["@types/react", "@types/react-dom", "@cloudflare/workers-types"];
  await project.install(["postgres", "socket.io", "react", "react-dom", ...types].map(pinned));
  const marker = "node_modules/postgres/";
  assert.ok(!without.includes(marker) && (await bundleWorker()).includes(marker));
  const worker = [
    "--lib",
    "es2023,esnext.disposable",
    "--types",
    "@cloudflare/workers-types",
    "edge/worker.ts",
  ];
  await project.run([tool("tsc"), "--noEmit", "--strict", "--module", "preserve", ...worker]);
  await runEverywhere(await compile("peers"));
}

try {
  const fromGit = process.argv.includes("--git");
  const source = fromGit ? `git+${pathToFileURL(CHECKOUT)}` : await step("npm pack and publint", pack);
  await step("it installs with no toolchain and no optional peer", () => checkInstall(source));
  await step("import and require, with types", checkLibrary);
  await step("a user's bundler, for Node and for a page", checkBundled);
  await step("the CLI and the SQL", checkCli);
  await step("from init to a row on a page, through wrangler dev", checkQuickStart);
  if (chromiumPath) await step("from a table to a live list, on both hosts", checkLiveLists);
  if (chromiumPath && !fromGit) await step("the tutorial, as written", () => followTutorial(source));
  await step("the Worker with and without postgres.js, and the peers' entry points", checkPeers);
} finally {
  await project.stop();
  await cluster.destroy();
  rmSync(home, { recursive: true, force: true });
}
