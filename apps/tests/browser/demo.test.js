// The demo, as its user meets it.

import assert from "node:assert/strict";
import { request } from "node:http";
import { test } from "node:test";

import {
  APPS, BINARY, arrivesAt, browse, news, observe, playsPast, put, run, screenshot, start, until,
} from "./support.js";

const shows = (page, id, pattern) =>
  until(`#${id} shows ${pattern}`, async () => pattern.test(await page.textContent(`#${id}`)));

const protocols = (page) => page.evaluate(() =>
  [...new Set(performance.getEntriesByType("resource").map((entry) => entry.nextHopProtocol))]);

const height = (page) => page.evaluate(() => document.querySelector("video").videoHeight);

/** Works the page by keyboard alone. */
async function watch(t, page, protocol, label) {
  await playsPast(page, 1);
  assert.deepEqual(await protocols(page), [protocol]);
  await shows(page, "protocol", label);
  await until("the top variant plays", async () => (await height(page)) === 540);
  t.diagnostic(`at 3600 kbit/s: ${await arrivesAt(page, 3600)}`);

  await page.focus("#pacing");
  await page.keyboard.press("Tab");
  await page.keyboard.press("End");
  await shows(page, "target", /4.3 Mbit\/s, set by the player's CMCD/);

  await page.keyboard.press("Home");
  await page.keyboard.press("ArrowRight");
  await page.keyboard.press("ArrowRight");
  await shows(page, "target", /500 kbit\/s, set by the rate control/);
  t.diagnostic(`at 500 kbit/s: ${await arrivesAt(page, 500)}`);
  await shows(page, "measured", /^[45]\d\d kbit/);
  await until("a low variant plays", async () => (await height(page)) <= 270);

  await page.keyboard.press("Shift+Tab");
  await page.keyboard.press("Space");
  await shows(page, "target", /no target/);
  await shows(page, "variant", /540p/);
  // The clip is 10 s long.
  await playsPast(page, 11);
  await shows(page, "rtt", /^\d+\.\d ms/);
  assert.equal(await page.isVisible("#problem"), false);
  await screenshot(page, protocol.replace("/", ""));
}

test("it plays over HTTP/3, with the Chromium flags that it prints", async (t) => {
  const server = await start(t, "demo", "--viewers=4");
  const page = await browse(t, { args: server.log.match(/--(origin-to|ignore-cert)\S+/g) });
  await page.goto(server.secure);
  await watch(t, page, "h3", /HTTP\/3/);
});

test("it plays over plain HTTP on a phone, and says when the server has gone", async (t) => {
  const server = await start(t, "demo", "--viewers=4", "--cores=2");
  const page = await browse(t, { viewport: { width: 360, height: 740 }, isMobile: true });
  await page.goto(server.log.match(/^Open (\S+)$/m)[1]);
  await watch(t, page, "http/1.1", /HTTP\/1.1/);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

  assert.deepEqual(await server.stop(), [0, null]);
  await shows(page, "problem", /does not answer/);
});

test("without pacing the viewers fill their lines, also once their windows have adapted", async (t) => {
  const server = await start(t, "demo", "--viewers=20");
  await until("all are watching", async () => (await news(server)).samples.at(-1)?.viewers === 20);
  const paced = await observe(server, 3);
  await put(server, { pacing: false });
  await observe(server, 4);
  await until("the round trip is longer than with pacing", async () => {
    const unpaced = await observe(server, 3);
    t.diagnostic(JSON.stringify({ paced, unpaced }));
    return unpaced.queueMs > paced.queueMs + 3 && unpaced.rttMs > paced.rttMs;
  });
  assert.ok(paced.rttMs >= 20 && paced.sent > 1000);

  await put(server, { viewers: 2 });
  await until("the rest have left", async () => (await news(server)).samples.at(-1).viewers === 2);
});

test("another site's page cannot work the controls", async (t) => {
  const [server, other] = [await start(t, "demo", "--viewers=0"), await start(t, "serve", APPS)];
  const page = await browse(t);
  await page.goto(`${other.plain}package.json`);
  await page.evaluate(async (url) => {
    const body = JSON.stringify({ pacing: false });
    await fetch(url, { method: "PUT", body }).catch(() => {});
    await fetch(url, { method: "POST", mode: "no-cors", body }).catch(() => {});
  }, `${server.plain}api/settings`);

  // What a browser sends once another site's name leads here.
  const headers = { Host: "other.test", Origin: "http://other.test" };
  const response = await new Promise((resolve) =>
    request(`${server.plain}api/settings`, { method: "PUT", headers }, resolve).end('{"pacing":false}'));
  assert.equal(response.resume().statusCode, 403);
  assert.equal((await news(server)).settings.pacing, true);
  const policy = (await fetch(server.plain)).headers.get("content-security-policy");
  assert.match(policy, /frame-ancestors 'none'/);
});

test("bad settings are refused, bad CMCD is counted, and --pace outranks the page", async (t) => {
  const server = await start(t, "demo", "--viewers=0", "--pace=2Mbit");
  for (const [body, status, cause] of [
    [{ kbit: 1 }, 400, /kbit is from 100/],
    [{ viewers: -1 }, 400, /-1/],
    [{ rate: 5 }, 400, /unknown field `rate`/],
    [{ pacing: "x".repeat(2000) }, 413, /1 KiB/],
  ]) {
    const response = await put(server, body);
    assert.equal(response.status, status);
    assert.match(await response.text(), cause);
  }
  assert.equal((await fetch(`${server.plain}media/180p-0.m4s?CMCD=rtp%3Dfast`)).status, 200);
  assert.equal((await news(server)).malformedCmcd, 1);

  await put(server, { pacing: false });
  const target = await until("there is a target", async () => (await news(server)).target);
  assert.deepEqual(target, { kbit: 2000, by: "operator" });
});

test("a busy port names the flag to change", async (t) => {
  const server = await start(t, "demo", "--viewers=0");
  const [plain, secure] = [server.plain, server.secure].map((url) => new URL(url).host);
  for (const [listen, tls, stderr] of [
    [plain, "127.0.0.1:0", /--listen(?!-)/],
    ["127.0.0.1:0", secure, /--listen-tls/],
  ]) {
    await assert.rejects(run(BINARY, ["demo", "--listen", listen, "--listen-tls", tls]), { code: 1, stderr });
  }
});
