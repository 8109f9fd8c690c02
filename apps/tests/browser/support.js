// Servers and browsers for the tests. Each ends with the test that started it.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { chromium } from "playwright-core";

export const APPS = fileURLToPath(new URL("../..", import.meta.url));
export const BINARY = resolve(process.env.CAROUSEL_BIN ?? join(APPS, "../target/debug/carousel"));
/** How long anything may take, in milliseconds, on a machine that is busy. */
const PATIENCE = 60_000;

export const run = (program, args, options) =>
  promisify(execFile)(program, args, { timeout: PATIENCE, ...options });

/** Polls until `condition` gives something true, and returns that. */
export async function until(what, condition) {
  for (const start = Date.now(); Date.now() - start < PATIENCE; await sleep(50)) {
    const value = await condition();
    if (value) return value;
  }
  assert.fail(`gave up waiting until ${what}`);
}

export function folder(t) {
  const path = mkdtempSync(join(tmpdir(), "carousel-"));
  t.after(() => rmSync(path, { recursive: true }));
  return path;
}

/** Runs `carousel demo` or `carousel serve` on free ports, away from the checkout. */
export async function start(t, ...args) {
  const ports = ["--listen=127.0.0.1:0", "--listen-tls=127.0.0.1:0"];
  const child = spawn(BINARY, [...args, ...ports], { cwd: "/" });
  const exit = once(child, "exit");
  const server = { log: "", stop: () => (child.kill(), exit) };
  t.after(server.stop);
  child.stderr.on("data", (text) => (server.log += text));
  await until("the server is ready", () => {
    assert.equal(child.exitCode, null, server.log);
    return server.log.includes("Ready");
  });
  [server.plain, server.secure] = [/http:\S+\/(?=\s)/, /https:\S+\/(?=\s)/].map((url) => server.log.match(url)[0]);
  return server;
}

/** A page in a new Chromium. `page.errors` has what went wrong in it. */
export async function browse(t, { args = [], ...options } = {}) {
  const { stdout } = await run("sh", ["-c", "command -v chromium"]);
  const browser = await chromium.launch({
    executablePath: stdout.trim(),
    args: ["--disable-background-networking", "--disable-component-update", "--no-proxy-server", ...args],
  });
  t.after(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1280, height: 880 }, ...options });
  page.setDefaultTimeout(PATIENCE);
  page.errors = [];
  page.on("pageerror", (error) => page.errors.push(String(error)));
  page.on("console", (message) => message.type() === "error" && page.errors.push(message.text()));
  return page;
}

export const playsPast = (page, seconds) =>
  until(`the video is past ${seconds} s`, () => {
    assert.deepEqual(page.errors, []);
    return page.evaluate((time) => document.querySelector("video").currentTime > time, seconds);
  });

/**
 * Waits for three segments in a row to arrive at `kbit`, by the browser's own timing. A busy
 * machine can spoil any one of them.
 */
export async function arrivesAt(page, kbit) {
  await page.evaluate(() => {
    window.observer?.disconnect();
    window.rates = [];
    window.observer = new PerformanceObserver((list) => {
      for (const { name, encodedBodySize, responseStart, responseEnd } of list.getEntries()) {
        if (name.includes(".m4s")) window.rates.push((encodedBodySize * 8) / (responseEnd - responseStart));
      }
    });
    window.observer.observe({ type: "resource" });
  });
  let rates;
  await until(`segments arrive at ${kbit} kbit/s`, async () => {
    rates = await page.evaluate(() => window.rates);
    const isNear = (rate) => rate > 0.8 * kbit && rate < 1.15 * kbit;
    return rates.some((_, index) => rates.slice(index, index + 3).filter(isNear).length === 3);
  }).catch((error) => assert.fail(`${error.message}: ${rates.map(Math.round)}`));
  return rates.slice(-3).map(Math.round);
}

export async function screenshot(page, name) {
  const folder = process.env.SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`), fullPage: true });
}

export const put = (server, body, headers) =>
  fetch(`${server.plain}api/settings`, { method: "PUT", body: JSON.stringify(body), headers });

export const news = async (server, after = 0) =>
  (await fetch(`${server.plain}api/samples?after=${after}`)).json();

/** What the background viewers go through in the next `seconds`. */
export async function observe(server, seconds) {
  const samples = [await until("there is a sample", async () => (await news(server)).samples.at(-1))];
  while (samples.at(-1).seconds - samples[0].seconds < seconds) {
    await sleep(500);
    samples.push(...(await news(server, samples.at(-1).number)).samples);
  }
  const [from, to] = [samples.shift().experience, samples.at(-1).experience];
  const total = (pick) => samples.flatMap(pick).reduce((sum, value) => sum + value, 0);
  return {
    sent: total((sample) => sample.sentPackets),
    lost: total((sample) => sample.lostPackets),
    dropped: total((sample) => sample.departures.dropped),
    rttMs: total((sample) => sample.rttMs) / samples.length,
    queueMs: total((sample) => sample.departures.queueMs) / samples.length,
    kbit: (to.fetchedKbit - from.fetchedKbit) / (to.fetchedSeconds - from.fetchedSeconds),
    stalls: to.stalls - from.stalls,
  };
}
