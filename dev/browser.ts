// Drives the machine's Chromium, headless, and keeps it off the network.
import { type Browser, chromium } from "playwright-core";
import { findProgram } from "./programs.ts";

const NAMES = ["chromium", "chromium-browser", "google-chrome", "Chromium", "Google Chrome"];
const MAC_DIRS = ["Chromium", "Google Chrome"].map((name) => `/Applications/${name}.app/Contents/MacOS`);

/** `undefined` when there is no Chromium, for `test.skipIf(!chromiumPath)`. */
export const chromiumPath: string | undefined = findProgram(NAMES, MAC_DIRS);

/** Close it when done. Every host name but `localhost` fails to resolve. */
export function launchBrowser(): Promise<Browser> {
  return chromium.launch({
    executablePath: chromiumPath,
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
    ],
  });
}
