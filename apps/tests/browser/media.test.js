// `carousel demo --media`, with streams as ffmpeg writes them.

import assert from "node:assert/strict";
import { renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { BINARY, browse, folder, news, playsPast, run, start, until } from "./support.js";

/** Two seconds of picture and sound. */
async function encode(t, flags, playlist = "index.m3u8") {
  const cwd = folder(t);
  const args = "-v error -f lavfi -i testsrc2=size=160x90:duration=2 -f lavfi -i sine=duration=2 " +
    `-c:v libx264 -preset veryfast -g 25 -c:a aac -f hls -hls_time 1 -hls_playlist_type vod ${flags}`;
  await run("ffmpeg", [...args.split(" ").filter(Boolean).map((arg) => arg.replaceAll("+", " ")), playlist], { cwd });
  return cwd;
}

async function play(t, path, seconds) {
  const server = await start(t, "demo", "--viewers=1", "--media", path);
  const page = await browse(t);
  await page.goto(server.plain);
  await playsPast(page, seconds);
  assert.ok(await page.evaluate(() => document.querySelector("video").webkitAudioDecodedByteCount > 0));
  await until("the viewer has fetched some", async () =>
    (await news(server)).samples.at(-1).experience.fetchedSeconds > 0);
  return page;
}

test("variants with sound of their own play, and loop", async (t) => {
  const flags = "-map 0 -map 0 -map 1 -b:v:0 100k -b:v:1 300k -hls_segment_type fmp4 " +
    "-master_pl_name all.m3u8 -var_stream_map v:0,agroup:a+v:1,agroup:a+a:0,agroup:a";
  const page = await play(t, await encode(t, flags, "%v/index.m3u8"), 2.5);
  assert.match(await page.textContent("#variant"), /^90p, [34]\d\d kbit/);
});

test("one file in byte ranges plays, and its playlist's name stays text", async (t) => {
  const path = await encode(t, "-hls_segment_type fmp4 -hls_flags single_file");
  const name = "<img src=x onerror=alert(1)> é#%.M3U8";
  renameSync(join(path, "index.m3u8"), join(path, name));
  const page = await play(t, path, 2.5);
  assert.equal(await page.textContent("#name"), name);
});

test("MPEG-TS is left to the browser's own player", async (t) => {
  const page = await play(t, join(await encode(t, ""), "index.m3u8"), 0.5);
  assert.match(await page.textContent("#variant"), /browser's player/);
});

test("a stream that cannot be played is refused at the start", async (t) => {
  const path = await encode(t, "");
  rmSync(join(path, "index1.ts"));
  for (const [media, stderr] of [
    [path, /"index.m3u8", line \d+: "index1.ts": No such file/],
    [join(path, "index0.ts"), /is no playlist/],
    [join(path, "none"), /none": No such file/],
    [folder(t), /no .m3u8 playlist/],
  ]) {
    await assert.rejects(run(BINARY, ["demo", "--media", media]), { code: 1, stderr });
  }
});
