// Opens tabs in Chromium on a page that has the client, React and the hooks as globals.
import { once } from "node:events";
import { createServer, type Server } from "node:http";
import { build } from "esbuild";
import type { Browser } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { chromiumPath, launchBrowser } from "../../dev/browser.ts";

const GLOBALS = `
  import * as React from "react";
  import { flushSync } from "react-dom";
  import { createRoot } from "react-dom/client";
  import { connect } from "../../src/client.ts";
  import * as hooks from "../../src/react.ts";
  import { openDispatcher } from "../../src/core/dispatch/dispatcher.ts";
  import { memoryDriver } from "../../src/drivers/memory.ts";
  import { preloadRows } from "../../src/live/preload.ts";
  import { createTestClient } from "../../src/testing.ts";
  Object.assign(window, { openDispatcher, memoryDriver, preloadRows, createTestClient });
  const seen = [];
  const note = (event) => void seen.push(event.type === "gap" ? "gap:" + event.reason : event.data);
  Object.assign(window, { React, flushSync, createRoot, connect, ...hooks, seen, note });`;

/** Call it at the top of a test file. It gives the function that opens a tab, inside a test. */
export function browserTabs() {
  let browser: Browser | undefined;
  let server: Server | undefined;
  beforeAll(async () => {
    if (!chromiumPath) return;
    // Strict mode runs effects twice only in React's development build.
    const { outputFiles } = await build({
      stdin: { contents: GLOBALS, resolveDir: import.meta.dirname },
      bundle: true,
      write: false,
      define: { "process.env.NODE_ENV": '"development"' },
    });
    server = createServer(({ url }, response) => {
      if (url === "/page.js") return response.end(outputFiles[0].contents);
      response.setHeader("content-type", "text/html; charset=utf-8");
      response.end('<!doctype html><main></main><script src="/page.js"></script>');
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    browser = await launchBrowser();
  });
  afterAll(async () => {
    await browser?.close();
    server?.close();
  });

  return async function openTab() {
    const page = await browser.newPage();
    const uncaught = [];
    page.on("pageerror", (error) => uncaught.push(error));
    onTestFinished(async () => {
      await page.close();
      expect(uncaught).toEqual([]);
    });
    await page.goto(`http://127.0.0.1:${server.address().port}/`);
    return Object.assign(page, { seen: () => page.evaluate("seen") });
  };
}
